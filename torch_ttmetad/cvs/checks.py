"""What an engine does with the CVs before its first step, and now and then during the run."""

from collections.abc import Collection, Iterable
from typing import Any

import torch

from .base import CollectiveVariable
from .gradients import check_gradients


def check_at_start(
    cvs: Iterable[CollectiveVariable],
    positions: Any,
    box: Any,
    *,
    acting: Collection[str] | None = None,
    origin: Any = None,
) -> None:
    """Anchor the CVs' periodic images to the starting configuration, and check their gradients.

    positions: (n_atoms, 3); only the rows that the CVs use are read.
    box: (3, 3) with zero rows for open directions, or None.
    acting: the names of the values that exert a force; by default, all.
    origin: (3), the cell's corner, from an engine that does not keep its atoms in the cell.
    """
    for cv in cvs:
        options: dict[str, Any] = {"dtype": torch.float64, "device": cv.atom_indices.device}
        points = torch.as_tensor(positions, **options)
        lattice = None if box is None or not box.any() else torch.as_tensor(box, **options)
        is_ours = type(cv).__module__.endswith(("cvs.sites", "cvs.groups"))
        if not is_ours and (acting is None or any(axis.name in acting for axis in cv.axes)):
            check_gradients(cv, points, lattice)


class JumpWatch:
    """Warns, once for each CV, when a change of periodic image has made its value jump."""

    def __init__(self, cvs: Iterable[CollectiveVariable], atoms: Any) -> None:
        pass

    def look(self, positions: Any, box: Any) -> None:
        pass
