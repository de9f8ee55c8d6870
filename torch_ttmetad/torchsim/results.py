"""A model's results with the bias added, and what is remembered of the last of them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch_sim import SimState

from ..forces.batch import Evaluation
from ..run.source import BiasSource
from .bias import StateBias
from .states import described, sizes_of


class _Call(NamedTuple):
    state: SimState
    positions: Tensor
    cell: Tensor
    unbiased: dict[str, Tensor]
    found: list[Evaluation]
    revision: int

    def was_on(self, state: SimState) -> bool:
        """Another state may differ in what only the other model reads, such as its charge."""
        pairs = (self.positions, state.positions), (self.cell, state.cell)
        return state is self.state and all(torch.equal(*pair) for pair in pairs)


class BiasedResults:
    def __init__(self, source: BiasSource, forces: str | None = None) -> None:
        self._source, self._forces = source, forces
        self._bias: StateBias | None = None
        self._last: _Call | None = None
        self._may_reuse = False
        self.n_calls = 0

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy lays out its own kernel, since the plan holds addresses."""
        return BiasedResults, (self._source, self._forces)

    def bias(self, state: SimState) -> StateBias:
        """Made for the first state that is seen, and laid out for this one."""
        bias = self._bias
        if bias and bias.system_idx is state.system_idx and bias.device == bias.metad.device:
            return bias
        is_from_config = self._source.metad is None
        for size in dict.fromkeys(sizes_of(state)):
            metad = self._source.build(size, lambda: described(state))
        if is_from_config and state.positions.is_cuda:
            metad.to(state.positions.device)
        if bias is None or bias.device != metad.device:
            bias = self._bias = StateBias(metad, self._forces)
        bias.lay_out(state)
        return bias

    def of(self, state: SimState, model: Callable[[], dict[str, Tensor]]) -> dict[str, Tensor]:
        """`model` gives the unbiased results of `state`."""
        bias, last = self.bias(state), self._last
        is_known = self._may_reuse and last is not None and last.was_on(state)
        unbiased = last.unbiased if last is not None and is_known else dict(model())
        results = dict(unbiased)
        found = bias.add(state, results, heats=self._source.recording_to is not None)
        seen = state.positions.detach().clone(), state.cell.detach().clone()
        self._last = _Call(state, *seen, unbiased, found, bias.metad.revision)
        self.n_calls += 1
        return results

    @contextmanager
    def reusing(self) -> Iterator[None]:
        """After a hill only the bias has changed, and the other model need not run again."""
        self._may_reuse = True
        try:
            yield
        finally:
            self._may_reuse = False

    @property
    def unbiased(self) -> dict[str, Tensor]:
        return {} if self._last is None else self._last.unbiased

    def evaluation(
        self, state: SimState, model: Callable[[SimState], object], afresh: bool
    ) -> Evaluation:
        """The last call's if that still holds, for systems of one size. `model` adds the bias."""
        bias, last = self.bias(state), self._last
        if afresh:
            bias.refresh()
        if afresh or last is None or last.revision != bias.metad.revision or not last.was_on(state):
            with self.reusing():
                model(state)
        assert self._last is not None
        return self._last.found[0]
