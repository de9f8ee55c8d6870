"""CVs measured in the frames of a trajectory, many frames at a time."""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch

from ..cvs.collection import CVSet
from ..errors import InputError
from ..io.topology import atom_ids
from ..io.trajectories import frame_batches
from ..units import Units

if TYPE_CHECKING:
    from MDAnalysis import Universe

_MOST_FRAMES = 4096
_MOST_PAIRS = 1_000_000  # in a batch; a CV may look at every pair of its atoms


def measure_frames(
    cvs: CVSet,
    universe: "Universe",
    units: Units,
    periodic: Sequence[bool],
    at_start: Callable[[CVSet, torch.Tensor, torch.Tensor | None], None] | None = None,
) -> Iterator[np.ndarray]:
    """Batches of values (frames, outputs) in `units`. The given CVs are left as they are.

    periodic: which of a frame's three cell vectors count, if it has a cell.
    at_start: is called with the CVs that will measure, and the first positions and box.
    """
    indices = atom_ids(universe.atoms) - 1
    wanted = np.unique([atom for cv in cvs for atom in cv.atom_indices.tolist()]).astype(int)
    if len(missing := np.setdiff1d(wanted, indices)):
        raise InputError(
            f"the CVs use atom {missing[0] + 1}, which is not among the topology's {len(indices)}"
        )
    cvs, largest = copy.deepcopy(cvs).cpu(), max((len(cv.atom_indices) for cv in cvs), default=1)
    if any(cv.uses_all_atoms for cv in cvs):
        wanted = slots = np.sort(indices)
        largest = wanted[-1] + 1
    else:  # the atoms are numbered afresh, so that memory does not grow with their IDs
        slots = np.arange(len(wanted))
        for cv in cvs:
            cv.atom_indices = torch.searchsorted(torch.from_numpy(wanted), cv.atom_indices)
            cv.atoms_needed = len(wanted)
    order = np.argsort(indices)
    rows = order[np.searchsorted(indices, wanted, sorter=order)]
    size = int(np.clip(_MOST_PAIRS // max(largest**2, len(wanted), 1), 1, _MOST_FRAMES))
    scale = units.from_angstrom()
    for points, cells in frame_batches(universe, rows, size):
        positions = np.zeros((len(points), slots.max(initial=0) + 1, 3))
        positions[:, slots] = points * scale
        cells = cells * np.array(periodic)[:, None] * scale
        if at_start is not None:
            box = torch.from_numpy(cells[0]) if cells[0].any() else None
            at_start(cvs, torch.from_numpy(positions[0]), box)
            at_start = None
        # One box for all the frames is much faster.
        boxes = torch.from_numpy(cells[0] if (cells == cells[0]).all() else cells)
        yield cvs(torch.from_numpy(positions), boxes if cells.any() else None).detach().numpy()
