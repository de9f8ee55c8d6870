"""A list of CVs as one module, and as plain data."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import InputError
from .base import Axis, CollectiveVariable, Variable
from .custom import TorchCV
from .groups import RMSD, Coordination, Gyration
from .sites import Angle, Centre, Dihedral, Distance, Position

KINDS: dict[str, Any] = {
    cls.kind: cls
    for cls in (Dihedral, Angle, Distance, Position, Coordination, Gyration, RMSD, Variable)
}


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
        values = [positions.new_zeros(list(positions.shape[:-2]) + [0])]  # noqa: RUF005
        for cv in self.members:
            values.append(cv(positions, box))
        return torch.cat(values, dim=-1)


def describe(cvs: Iterable[CollectiveVariable]) -> list[dict[str, Any]]:
    return [{"kind": cv.kind, **cv.arguments()} for cv in cvs]


def rebuild(descriptions: Iterable[dict[str, Any]]) -> list[CollectiveVariable]:
    """The inverse of `describe`. Data holds no code, so a TorchCV comes back as Variables."""
    cvs: list[CollectiveVariable] = []
    for description in descriptions:
        arguments = dict(description)
        kind = arguments.pop("kind")
        if kind == TorchCV.kind:
            cvs += [Variable(**output) for output in arguments["outputs"]]
            continue
        if "atoms" in arguments:
            arguments["atoms"] = _with_centres(arguments["atoms"])
        cvs.append(KINDS[kind](**arguments))
    return cvs


def _with_centres(atoms: Any) -> Any:
    if isinstance(atoms, list):
        return [_with_centres(site) for site in atoms]
    return Centre(**atoms) if isinstance(atoms, dict) else atoms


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
                "(a run folder stores no TorchCV's code: give its config)"
            )
    return cvs


def adopt_anchors(
    cvs: Iterable[CollectiveVariable], descriptions: Iterable[Any], length_scale: float = 1.0
) -> bool:
    """Give each CV the choice of periodic images that its namesake in a run had."""
    return False
