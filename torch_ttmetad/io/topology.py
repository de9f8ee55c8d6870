"""Molecular structures, through MDAnalysis."""

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .files import PathLike, read_text

_TEXT_FORMATS = ("pdb", "ent", "gro", "xyz", "psf", "data")


def open_universe(topology: PathLike, *trajectories: PathLike, **options: Any) -> Any:
    import MDAnalysis
    from MDAnalysis.lib.util import NamedStream

    for path in (topology, *trajectories):
        if not Path(path).is_file():
            raise InputError(f"{path}: no such file")
    source: Any = str(topology)
    if Path(topology).suffix[1:].lower() in _TEXT_FORMATS:
        # MDAnalysis would skip a first atom that follows a byte-order mark.
        text = read_text(topology)
        if text.encode() != Path(topology).read_bytes():
            source = NamedStream(io.StringIO(text), source)
    try:
        with warnings.catch_warnings(action="ignore"):
            return MDAnalysis.Universe(source, *map(str, trajectories), **options)
    except Exception as error:  # its parsers raise all kinds
        reason = " ".join(str(error).split())[:160] or type(error).__name__
        raise InputError(f"{topology}: MDAnalysis cannot read it: {reason}") from None


def atom_ids(atoms: Any) -> np.ndarray:
    """LAMMPS IDs: those of a data file, or else places in the file, counted from 1."""
    is_data_file = str(atoms.universe.filename).lower().endswith(".data")
    return np.asarray(atoms.ids if is_data_file else atoms.indices + 1)


def select_ids(universe: Any, selection: str) -> list[int]:
    try:
        atoms = universe.select_atoms(selection)
    except Exception as error:
        raise InputError(f"the selection '{selection}' is not valid: {error}") from None
    if not len(atoms):
        raise InputError(f"the selection '{selection}' matches no atom of the topology")
    return [int(atom) for atom in atom_ids(atoms)]


def reference_positions(path: Path, ids: list[int]) -> np.ndarray:
    """In angstrom, from a file of the whole system or of just these atoms."""
    atoms = open_universe(path).atoms
    rows = {int(atom): row for row, atom in enumerate(atom_ids(atoms))}
    if not hasattr(atoms.universe, "trajectory"):
        raise InputError(f"{path}: expected a file with coordinates, found a bare topology")
    if all(atom in rows for atom in ids):
        return np.array(atoms.positions[[rows[atom] for atom in ids]], dtype=float)
    if len(atoms) == len(ids):
        return np.array(atoms.positions, dtype=float)
    raise InputError(
        f"{path}: expected the whole system or the CV's {len(ids)} atoms, found {len(atoms)} atoms"
    )


def open_trajectory(topology: PathLike, trajectory: PathLike) -> Any:
    is_dump = Path(trajectory).is_file() and _starts_as_dump(trajectory)
    return open_universe(topology, trajectory, **({"format": "LAMMPSDUMP"} if is_dump else {}))


def _starts_as_dump(path: PathLike) -> bool:
    with open(path, "rb") as stream:
        return stream.read(5) == b"ITEM:"


def frame_steps(universe: Any) -> np.ndarray:
    """The MD step of each frame, for the formats that store it."""
    from MDAnalysis.lib.formats.libdcd import DCDFile

    reader = universe.trajectory
    if reader.format == "DCD":
        with DCDFile(reader.filename) as file:
            return file.header["istart"] + file.header["nsavc"] * np.arange(len(reader))
    if "step" not in reader.ts.data:
        raise InputError(
            f"{reader.filename}: stores no steps; give the steps between frames (every)"
        )
    with warnings.catch_warnings(action="ignore"):
        return np.array([frame.data["step"] for frame in reader])
