"""The files that a [[cv]] table names."""

import importlib.util
import sys
import traceback
import warnings
from importlib.machinery import SourceFileLoader
from pathlib import Path

import numpy as np
import torch

from ..errors import InputError, library_message
from ..geometry.bodies import find_body
from ..geometry.periodic import is_clear, pseudo_inverse
from ..io.topology import frame_cell, open_universe, reference_positions


def import_code(path: Path) -> None:
    """Run a Python file, whose classes register their kinds."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    loader = SourceFileLoader(f"ttmetad_code_{path.stem}", str(path.absolute()))
    spec = importlib.util.spec_from_loader(loader.name, loader)
    assert spec is not None
    module = sys.modules[loader.name] = importlib.util.module_from_spec(spec)  # for TorchScript
    try:
        exec(loader.source_to_code(path.read_bytes(), loader.path), vars(module))
    except Exception as error:  # the user's code may raise anything
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == loader.path]
        what = f"{type(error).__name__}: {library_message(error)}"
        raise InputError(f"{path}{''.join(lines[-1:])}: {what}") from None


def whole_reference(path: Path, ids: list[int]) -> np.ndarray:
    """(atoms, 3) in angstrom. What the file's own box has broken, that box makes whole.

    The run's box would not: under a barostat it has another size.
    """
    positions = reference_positions(path, ids)
    with warnings.catch_warnings(action="ignore"):  # reading it above has given them
        universe = open_universe(path)
    cell = frame_cell(universe.trajectory.ts)
    if cell is None:
        return positions
    points, box = torch.from_numpy(positions), torch.from_numpy(cell)
    fractions = points @ pseudo_inverse(box)
    is_wrapped = (fractions.amax(0) - fractions.amin(0) < 1.1).all()
    if not is_wrapped or is_clear(points.diff(dim=0), box).all():
        return positions
    body = find_body(points, box)
    # The cell in a crystallographer's file has broken nothing, and a sparse group is no molecule.
    if len(body.spans) or not is_clear(body.points - body.points[body.parents], box, 2.0).all():
        return positions
    return body.points.numpy()
