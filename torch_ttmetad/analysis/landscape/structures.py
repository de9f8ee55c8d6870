"""A typical frame of each state, from a trajectory."""

import os
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...chemistry.elements import element_of_mass
from ...cvs.base import CollectiveVariable
from ...errors import InputError, warn
from ...io.files import PathLike, replacing
from ...io.topology import open_trajectory
from ...io.trajectories import positions_and_cells
from ...store.run_folder import RunFolder
from ..frames import columns_of
from ..free_energies import shortened
from ..trajectory import measure_trajectory
from .regions import is_inside

if TYPE_CHECKING:
    from MDAnalysis import Universe

    from .states import State


def _as_pdb(universe: "Universe", positions: np.ndarray) -> bytes:
    universe.atoms.positions = positions
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        universe.atoms.write(f"{folder}/frame.pdb")
        return Path(folder, "frame.pdb").read_bytes()


def _as_extended_xyz(universe: "Universe", positions: np.ndarray, cell: np.ndarray | None) -> bytes:
    comment = "Properties=species:S:1:pos:R:3"
    if cell is not None:
        lattice = " ".join(f"{x:.6f}" for x in cell.flat)
        periodic = " ".join("T" if vector.any() else "F" for vector in cell)
        comment += f' Lattice="{lattice}" pbc="{periodic}"'
    rows = zip(_species(universe), positions.tolist(), strict=True)
    lines = ["{} {:.6f} {:.6f} {:.6f}".format(name, *point) for name, point in rows]
    return "\n".join([str(len(lines)), comment, *lines, ""]).encode()


def _species(universe: "Universe") -> list[str]:
    """Elements, as given or as the masses tell; X stands for an unknown one."""
    atoms = universe.atoms
    if hasattr(atoms, "elements"):
        return [str(element) or "X" for element in atoms.elements]
    return [element_of_mass(mass) or "X" for mass in getattr(atoms, "masses", [0.0] * len(atoms))]


def write_typical_frames(
    states: Sequence["State"],
    widths: Mapping[str, float],
    folder: RunFolder,
    out: Path,
    trajectory: "PathLike | Universe",
    topology: PathLike | None,
    cvs: Sequence[CollectiveVariable] | None,
) -> list[Path | None]:
    """The distance from a state's centre counts each CV in its width within a basin."""
    if isinstance(trajectory, str | os.PathLike):
        universe = open_trajectory(topology or trajectory, trajectory)
    elif hasattr(trajectory, "trajectory"):
        universe = trajectory
    else:
        raise InputError(f"trajectory: expected a file or a Universe, found {type(trajectory)}")
    values = measure_trajectory(folder, universe, cvs)
    suffix = "pdb" if hasattr(universe.atoms, "resnames") else "xyz"
    files: list[Path | None] = [None] * len(states)
    chosen = {}
    for k, state in enumerate(states):
        if len(frames := np.flatnonzero(is_inside(folder.axes, values, state.region))):
            distance = np.zeros(len(frames))
            for column in columns_of(folder.axes, list(widths)):
                axis = folder.axes[column]
                offset = axis.shortest(values[frames, column] - state.centre[axis.name])
                distance += (offset / widths[axis.name]) ** 2
            files[k] = chosen[frames[distance.argmin()]] = out / f"state-{k + 1}.{suffix}"
    if not chosen:
        raise InputError("no frame of the trajectory lies in these states; check its topology")

    contents = {}
    for frame, (positions, cell) in enumerate(positions_and_cells(universe)):
        if frame in chosen and suffix == "pdb":
            contents[chosen[frame]] = _as_pdb(universe, positions)
        elif frame in chosen:
            contents[chosen[frame]] = _as_extended_xyz(universe, positions, cell)
    for path, content in contents.items():
        if path.exists() and path.read_bytes() != content:
            raise InputError(f"{path} exists, with another structure; choose another folder")
    out.mkdir(parents=True, exist_ok=True)
    for path, content in contents.items():
        with replacing(path) as stream:
            stream.write(content)
    if missing := [str(k + 1) for k, file in enumerate(files) if file is None]:
        warn(f"no frame of the trajectory lies in state {shortened(missing)}; save more frames")
    return files
