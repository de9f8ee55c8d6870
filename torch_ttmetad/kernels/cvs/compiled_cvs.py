"""CV modules, laid out for the compiled kernel."""

from collections.abc import Iterable, Sequence

import numpy as np

from ...cvs.base import CollectiveVariable
from ...cvs.groups import RMSD, Coordination, Gyration, ShapeCV
from ...cvs.sites import Angle, Dihedral, Distance, Position, SiteCV
from . import layout

# By exact type: a user's subclass may measure something else.
_KINDS = {
    Dihedral: layout.DIHEDRAL,
    Angle: layout.ANGLE,
    Distance: layout.DISTANCE,
    Position: layout.POSITION,
    Coordination: layout.COORDINATION,
    Gyration: layout.GYRATION,
    RMSD: layout.RMSD,
}


def can_compile(cvs: Iterable[CollectiveVariable]) -> bool:
    return all(type(cv) in _KINDS for cv in cvs)


def lay_out(cvs: Sequence[CollectiveVariable], atoms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The tables of CVs and of entries, for positions of the sorted indices `atoms`."""
    table = np.zeros(len(cvs), layout.CV)
    entries = np.zeros(sum(len(cv.atom_indices) for cv in cvs), layout.ENTRY)
    first = 0
    for row, cv in zip(table, cvs, strict=True):
        last = first + len(cv.atom_indices)
        own = entries[first:last]
        own["slot"] = np.searchsorted(atoms, cv.atom_indices.tolist())
        row["kind"], row["first"], row["last"] = _KINDS[type(cv)], first, last
        if isinstance(cv, SiteCV):
            own["site"], own["share"] = cv.shares.argmax(0).tolist(), cv.shares.sum(0).tolist()
        if isinstance(cv, Position):
            row["option"], row["middle"] = cv.component, float(cv.middle[cv.component])
        if isinstance(cv, Coordination):
            row["option"], row["split"], row["scale"] = cv.power, first + cv.split, cv.r0**-2
            own["share"] = 0.5 if cv.within else 1.0
        if isinstance(cv, ShapeCV):
            own["share"] = cv.shares.flatten().tolist()
        if isinstance(cv, RMSD):
            own["rx"], own["ry"], own["rz"] = cv.reference.T.tolist()
        first = last
    return table, entries


class CompiledCVs:
    """The tables of `cvs`, for positions of the sorted indices `atoms`."""

    def __init__(self, cvs: Sequence[CollectiveVariable], atoms: np.ndarray) -> None:
        table, entries = lay_out(cvs, atoms)
        self.plan_fields = {"cvs": table, "entries": entries, "strains": np.zeros((len(cvs), 6))}

    def refresh(self) -> None:
        """Catch up with the CVs' anchors."""
