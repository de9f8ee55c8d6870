"""A list of CVs as one module."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import InputError
from .base import Axis, CollectiveVariable, Variable
from .descriptions import adopt_anchors, describe, rebuild
from .graph import CVGraph
from .periodic import as_lattice, reducing_once
from .registry import KINDS
from .shortcuts import is_scripting, unused

__all__ = ["KINDS", "CVSet", "adopt_anchors", "checked_like", "describe", "rebuild"]


def cv_list(cvs: Iterable[CollectiveVariable]) -> list[CollectiveVariable]:
    members: list[CollectiveVariable] = [cvs] if isinstance(cvs, CollectiveVariable) else list(cvs)
    for cv in members:
        if not isinstance(cv, CollectiveVariable):
            raise InputError(
                f"cvs: expected CVs such as Dihedral or Variable, found {type(cv).__name__}; "
                "wrap a function or module in TorchCV"
            )
    return members


class CVSet(nn.Module):
    """Positions (..., n_atoms, 3) and an optional box -> values (..., D).

    others: further CVs that the members may take as inputs.
    idle: the names of values that get no gradient, not even one that is NaN.
    """

    def __init__(
        self,
        cvs: Iterable[CollectiveVariable],
        others: Sequence[CollectiveVariable] = (),
        idle: Collection[str] = (),
    ) -> None:
        super().__init__()
        members = cv_list(cvs)
        self.members = nn.ModuleList(members)
        self.axes: tuple[Axis, ...] = tuple(axis for cv in members for axis in cv.axes)
        self.names = [axis.name for axis in self.axes]
        needs_graph = idle or any(cv.input_names for cv in members)
        self.graph = CVGraph(self.names, [*members, *others], idle) if needs_graph else None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state if "graph" in state["_modules"] else state | {"graph": None})

    def with_inputs(self) -> list[CollectiveVariable]:
        """The members and the CVs that feed them, each after its inputs."""
        if self.graph is None:
            return list(self)
        return [*self.graph.sources, *(step.cv for step in self.graph.derivations)]  # type: ignore[list-item]

    def __iter__(self) -> Iterator[CollectiveVariable]:
        return (cv for cv in self.members if isinstance(cv, CollectiveVariable))

    def forward(self, positions: Tensor, box: Tensor | None = None) -> Tensor:
        if not is_scripting():  # noqa: SIM102  TorchScript skips only a branch this simple
            if box is not None and not torch.compiler.is_dynamo_compiling():
                return self._measure_in_box(positions, box)
        return self._measure(positions, box)

    @unused
    def _measure_in_box(self, positions: Tensor, box: Tensor) -> Tensor:
        if not (len(self.members) and positions.is_floating_point()):
            return self._measure(positions, box)
        lattice = as_lattice(box, positions)
        with reducing_once(lattice):
            return self._measure(positions, lattice)

    def _measure(self, positions: Tensor, box: Tensor | None) -> Tensor:
        if self.graph is not None:
            return self.graph(positions, box)
        values = [positions.new_zeros(list(positions.shape[:-2]) + [0])]  # noqa: RUF005
        for cv in self.members:
            values.append(cv(positions, box))
        return torch.cat(values, dim=-1)


def checked_like(
    stored: Sequence[CollectiveVariable], given: Sequence[CollectiveVariable] | None
) -> CVSet:
    """CVs that can measure positions: those `given` in place of a run's, or else its own."""
    cvs = CVSet(stored if given is None else given)
    if cvs.names != CVSet(stored).names:
        raise InputError(f"expected the run's CVs {CVSet(stored).names}, found {cvs.names}")
    for cv in cvs:
        if isinstance(cv, Variable):
            raise InputError(
                f"CV '{cv.name}': expected a CV of positions, found a Variable "
                "(a run folder stores no CV's code: give its config, or the CVs themselves)"
            )
    if given is not None:
        anchors = {cv.name: cv.image_anchor for cv in stored}
        for cv in cvs:
            if anchors.get(cv.name) is not None and cv.image_anchor != anchors[cv.name]:
                cv.set_anchor(anchors[cv.name])
    return cvs
