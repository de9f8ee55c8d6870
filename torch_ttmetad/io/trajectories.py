"""A trajectory's frames as the engine had them: positions, cells and steps."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..errors import InputError
from .files import open_text
from .topology import frame_cell


def _dump_origins(path: str) -> Iterator[np.ndarray]:
    with open_text(path) as stream:
        for line in stream:
            if line.startswith("ITEM: BOX BOUNDS"):
                bounds = np.loadtxt(list(itertools.islice(stream, 3)))
                origin = bounds[:, 0]
                if "xy" in line:  # the bounds enclose the tilted box
                    xy, xz, yz = bounds[:, 2]
                    origin = origin - [min(0, xy, xz, xy + xz), min(0, yz), 0]
                yield origin


def positions_and_cells(universe: Any) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    """(atoms, 3) and (3, 3) or None for each frame, in angstrom."""
    reader = universe.trajectory
    shifts: Iterator[Any] = itertools.repeat(0.0)
    if getattr(reader, "format", None) == "LAMMPSDUMP":
        # MDAnalysis subtracts the box's origin, even from scaled positions, which never had it.
        times = 2 if reader.lammps_coordinate_convention.startswith("scaled") else 1
        shifts = (times * origin for origin in _dump_origins(reader.filename))
    for frame, shift in zip(reader, shifts, strict=False):
        yield frame.positions.astype(float) + shift, frame_cell(frame)


def frame_steps(universe: Any) -> np.ndarray:
    """The MD step of each frame, for the formats that store it."""
    from MDAnalysis.lib.formats.libdcd import DCDFile

    reader = universe.trajectory
    if getattr(reader, "format", None) == "DCD":
        with DCDFile(reader.filename) as file:
            return file.header["istart"] + file.header["nsavc"] * np.arange(len(reader))
    if "step" not in reader.ts.data:
        raise InputError(
            f"{reader.filename}: stores no steps; give the steps between frames (--every, or "
            "every in Python)"
        )
    with warnings.catch_warnings(action="ignore"):
        return np.array([frame.data["step"] for frame in reader])
