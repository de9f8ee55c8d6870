"""A trajectory's frames as the engine had them: positions, cells and steps."""

import contextlib
import itertools
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..errors import InputError, library_message
from .files import first_lines, open_text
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


def frame_batches(
    universe: Any, rows: np.ndarray, size: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Positions (frames, rows, 3) and cells (frames, 3, 3) in angstrom, `size` frames at a time.

    A frame without a cell has zeros. DCD and XTC files are read past MDAnalysis's readers, which
    take several times as long over a frame as all else does.
    """
    from MDAnalysis.lib.formats.libdcd import DCDFile
    from MDAnalysis.lib.formats.libmdaxdr import XTCFile

    reader, no_cell = universe.trajectory, np.zeros((3, 3))
    kind = getattr(reader, "format", None) if getattr(reader, "convert_units", False) else None
    kind = None if reader.transformations else kind
    with _reading(reader.filename), contextlib.ExitStack() as files:
        if kind == "DCD":
            file, first = files.enter_context(DCDFile(reader.filename)), frame_cell(reader[0])
            ours = _dcd_cells(file.read().unitcell[None])
            if np.allclose(ours, no_cell if first is None else first, atol=1e-3):  # else CHARMM's
                for start in range(0, len(reader), size):
                    stop = min(start + size, len(reader))
                    # One more atom, since a CV of the cell asks for none.
                    batch = file.readframes(start, stop, indices=np.append(rows, 0))
                    if not file.header["is_periodic"]:  # then it leaves the cells uninitialised
                        batch.unitcell[:] = 0
                    yield batch.xyz[:, :-1].astype(float), _dcd_cells(batch.unitcell)
                return
        if kind == "XTC":
            raw = itertools.islice(files.enter_context(XTCFile(reader.filename)), len(reader))
            frames, scale = ((frame.x, frame.box) for frame in raw), 10.0
        else:
            frames, scale = (each for each in positions_and_cells(universe)), 1.0
        chosen = ((x.take(rows, 0), no_cell if cell is None else cell) for x, cell in frames)
        while batch := list(itertools.islice(chosen, size)):
            points, cells = (np.array(part, dtype=float) for part in zip(*batch, strict=True))
            yield points * scale, cells * scale


@contextlib.contextmanager
def _reading(path: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, IndexError) as error:
        raise InputError(f"{path}: a frame cannot be read: {library_message(error)}") from None


def _dcd_cells(records: np.ndarray) -> np.ndarray:
    """From rows of a, gamma, b, beta, alpha and c, with the angles as cosines or in degrees."""
    lengths, angles = records[:, [0, 2, 5]], records[:, [4, 3, 1]]
    are_cosines = (abs(angles) <= 1).all(1, keepdims=True)
    alpha, beta, gamma = np.where(are_cosines, angles, np.sin(np.radians(90 - angles))).T
    cells = np.zeros((len(records), 3, 3))
    with np.errstate(all="ignore"):
        cells[:, :, 0] = np.column_stack([np.ones(len(records)), gamma, beta])
        cells[:, 1, 1] = np.sqrt(1 - gamma**2)
        cells[:, 2, 1] = (alpha - beta * gamma) / cells[:, 1, 1]
        cells[:, 2, 2] = np.sqrt(1 - beta**2 - cells[:, 2, 1] ** 2)
    return np.asarray(np.nan_to_num(cells) * lengths[:, :, None])


def periodic_axes(universe: Any) -> str:
    """Those of "xyz" along which a cell may repeat. Only a dump's header rules any out."""
    reader = universe.trajectory
    if getattr(reader, "format", None) == "LAMMPSDUMP":
        for words in map(str.split, first_lines(reader.filename)):
            if words[:3] == ["ITEM:", "BOX", "BOUNDS"]:
                sides = [word for word in words if re.fullmatch("[pfsm]{2}", word)] or ["pp"] * 3
                return "".join("xyz"[k] for k in range(3) if sides[k] == "pp") or "none"
    return "xyz"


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
