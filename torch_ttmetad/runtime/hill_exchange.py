"""The shared bias: walkers meet, pool their hills, and all apply the same change."""

from typing import NamedTuple

import numpy as np
import torch

from ..errors import warn
from ..metadynamics import TTMetadynamics
from ..store.checkpoints import load_arrays, state_arrays
from ..store.records import hill_dtype
from ..store.run_writer import HillWriter
from ..store.text_formats import Energies
from .processes import Processes


class Message(NamedTuple):
    """What a process brings to a meeting."""

    is_ready: bool  # at a multiple of the pace, or finished
    is_finished: bool
    wants_stop: bool
    steps_until_sync: int  # steps until it wants the next meeting
    step: int
    hills: np.ndarray | None


class HillExchange:
    """The k-th hills of all walkers make round k, whatever their step counters say."""

    def __init__(
        self,
        metad: TTMetadynamics,
        processes: Processes,
        writer: HillWriter | None,
        next_round: int,
    ) -> None:
        self._metad, self._processes, self._writer = metad, processes, writer
        self._round = self._first_round = next_round
        self._like, self._domain = metad.bias.hills.sigma, metad.bias.domain
        self._dtype = hill_dtype(len(metad.cvs.axes), bool(metad.parallel_bias))

    def propose(self, values: np.ndarray, bias: Energies, ticks: int, time: float) -> np.ndarray:
        """This walker's hills at (batch, CVs), tempered by the shared bias."""
        biased = values[:, : self._metad.bias.dimension]
        hills = np.empty(len(values), self._dtype)
        hills["walker"] = self._processes.walker * len(values) + np.arange(len(values))
        hills["round"], hills["clock"], hills["time"] = self._round, ticks, time
        hills["values"] = biased
        self._metad._warn_outside(biased)
        heights = self._metad._hill_heights(self._points(biased), self._tensor(bias))
        hills["heights"] = heights.cpu().numpy()
        return hills

    def synchronise(self, message: Message) -> list[Message]:
        """One meeting. A ready process comes back until all are ready, and then hills fall."""
        while True:
            messages = self._processes.gather(message)
            if all(m.is_ready for m in messages) or any(m.wants_stop for m in messages):
                self._deposit([m for m in messages if m.hills is not None])
                return messages
            if not message.is_ready:
                return messages

    def _deposit(self, messages: list[Message]) -> None:
        parts = [m.hills for m in messages if m.hills is not None]
        if not parts:
            return
        hills = parts[0] if len(parts) == 1 else np.concatenate(parts)
        if self._writer is not None:
            if self._round == self._first_round:
                _warn_about_walkers(hills, {m.step for m in messages})
            self._writer.append(hills)
        self._round += 1
        self._metad._add_hills(self._points(hills["values"]), self._tensor(hills["heights"]))
        if self._metad._compression_is_due():
            # One process compresses, so that different CPUs cannot let the copies drift apart.
            state = self._processes.on_root(self._compress)
            if not self._processes.is_root:
                load_arrays(self._metad, state)

    def _compress(self) -> dict[str, np.ndarray]:
        self._metad.compress()
        assert self._writer is not None
        self._writer.save()
        return state_arrays(self._metad)

    def _tensor(self, array: Energies) -> torch.Tensor:
        return torch.from_numpy(np.array(array)).to(self._like)

    def _points(self, values: np.ndarray) -> torch.Tensor:
        return self._domain.forward(self._tensor(values))


def _warn_about_walkers(hills: np.ndarray, steps: set[int]) -> None:
    distinct = len(np.unique(hills["values"], axis=0))
    if distinct < len(hills):
        warn(
            f"{len(hills) - distinct} of the {len(hills)} walkers are exact copies of another; "
            "give each its own seed or start (in LAMMPS, through the variable ${walker})"
        )
    if len(steps) > 1:
        warn(
            f"the walkers are at different steps ({sorted(steps)}), so their periodic restart "
            "files will not match; put reset_timestep after minimize"
        )
