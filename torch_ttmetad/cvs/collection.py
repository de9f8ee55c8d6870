"""A list of CVs as one module."""

from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor, nn

from ..errors import InputError
from .base import Axis, CollectiveVariable, Variable
from .descriptions import adopt_anchors, describe, rebuild
from .periodic import as_lattice, reducing_once
from .registry import KINDS
from .shortcuts import is_scripting, unused

__all__ = ["KINDS", "CVSet", "adopt_anchors", "checked_like", "describe", "rebuild"]


class CVSet(nn.Module):
    """Positions (..., n_atoms, 3) and an optional box -> values (..., D)."""

    def __init__(self, cvs: Iterable[CollectiveVariable]) -> None:
        super().__init__()
        members = [cvs] if isinstance(cvs, CollectiveVariable) else list(cvs)
        for cv in members:
            if not isinstance(cv, CollectiveVariable):
                raise InputError(
                    f"cvs: expected CVs such as Dihedral or Variable, found {type(cv).__name__}; "
                    "wrap a function or module in TorchCV"
                )
        self.members = nn.ModuleList(members)
        self.axes: tuple[Axis, ...] = tuple(axis for cv in members for axis in cv.axes)
        self.names = [axis.name for axis in self.axes]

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
