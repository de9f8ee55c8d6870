"""Structures and trajectories as MDAnalysis Universes. Formats are told by content first."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, library_message, warn
from .files import PathLike, first_lines, read_text
from .lammps_data import is_data_file, read_data_file
from .pdb import one_conformation

_TEXT_FORMATS = ("pdb", "gro", "xyz", "psf")
_ASE_FORMATS = ("traj", "extxyz")
_SERIAL_WRAP = 100_000  # PDB and GRO files have five digits


def _format_of(path: PathLike) -> str:
    if not Path(path).is_file():
        raise InputError(f"{path}: no such file")
    if not Path(path).stat().st_size:
        raise InputError(f"{path}: expected atoms, found an empty file")
    with open(path, "rb") as stream:
        if stream.read(8) in (b"- of Ulm", b"AFFormat"):
            return "traj"
    lines = first_lines(path)
    if lines and lines[0].startswith("ITEM:"):
        return "lammpsdump"
    if is_data_file(lines):
        return "data"
    has_count = len(lines) > 1 and lines[0].strip().isdigit()
    if has_count and re.search(r"\b(Lattice|Properties)\s*=", lines[1]):
        return "extxyz"
    suffix = Path(re.sub(r"\.(gz|bz2)$", "", str(path).lower())).suffix[1:]
    return "pdb" if re.fullmatch(r"pdb\d*|ent", suffix) else suffix


@contextmanager
def _reading(path: PathLike) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:  # its parsers raise all kinds
        raise InputError(f"{path}: MDAnalysis cannot read it: {library_message(error)}") from None


def open_universe(path: PathLike) -> Any:
    """The atoms of one system. Of a PDB file, that is one model and one alternate location."""
    import MDAnalysis
    from MDAnalysis.lib.util import NamedStream

    kind = _format_of(path)
    if kind == "data":
        universe = read_data_file(path)
        universe.has_lammps_ids = True
        return universe
    if kind in _ASE_FORMATS:
        from .ase_reader import read_ase_structure

        return read_ase_structure(path, kind)
    source: Any = str(path)
    if kind in _TEXT_FORMATS:
        # MDAnalysis would skip a first atom that follows a byte-order mark.
        text = read_text(path)
        text = one_conformation(path, text) if kind == "pdb" else text
        if text.encode() != Path(path).read_bytes():
            source = NamedStream(io.StringIO(text), source)
    options = {"format": kind.upper()} if kind in (*_TEXT_FORMATS[:3], "lammpsdump") else {}
    with _reading(path):
        universe = MDAnalysis.Universe(source, **options)
    universe.has_lammps_ids = kind == "lammpsdump"
    return universe


def open_trajectory(topology: PathLike, trajectory: PathLike) -> Any:
    kind = _format_of(trajectory)
    if Path(topology).resolve() == Path(trajectory).resolve() and kind == "pdb":
        with warnings.catch_warnings(action="ignore"):  # its models are the frames
            universe = open_universe(topology)
    else:
        universe = open_universe(topology)
    if kind not in _ASE_FORMATS:
        with _reading(trajectory):
            return universe.load_new(
                str(trajectory), format="LAMMPSDUMP" if kind == "lammpsdump" else None
            )
    from .ase_reader import ASEReader

    reader = ASEReader(trajectory, kind)
    if reader.n_atoms != len(universe.atoms):
        raise InputError(
            f"{trajectory}: expected the {len(universe.atoms)} atoms of {topology}, "
            f"found {reader.n_atoms}"
        )
    universe.trajectory = reader
    return universe


def has_lammps_ids(universe: Any) -> bool:
    """A Universe that the user made has only its file's name to tell."""
    by_name = str(universe.filename).lower().endswith(".data")
    return bool(getattr(universe, "has_lammps_ids", by_name))


def atom_ids(atoms: Any) -> np.ndarray:
    """LAMMPS IDs: those of a data file or dump, or else places in the file, counted from 1."""
    return np.asarray(atoms.ids if has_lammps_ids(atoms.universe) else atoms.indices + 1)


def masses_and_bonds(atoms: Any) -> tuple[np.ndarray, np.ndarray]:
    """A copy of the masses, with 0 where the file gives none, and the (bonds, 2) indices."""
    masses = np.nan_to_num(np.array(getattr(atoms, "masses", np.zeros(len(atoms))), dtype=float))
    pairs = atoms.bonds.indices if hasattr(atoms, "bonds") else []
    return masses, np.array(pairs, dtype=int).reshape(-1, 2)


def warn_of_serial_numbers(atoms: Any) -> None:
    """Where the file numbers these atoms otherwise than we do, either may be what was meant."""
    universe = atoms.universe
    if has_lammps_ids(universe) or not hasattr(atoms, "ids"):
        return
    before = universe.atoms[: atoms.indices.max() + 1]
    skipped = (np.diff(before.ids, prepend=0) - 1) % _SERIAL_WRAP
    # A TER record between two residues takes a number of its own.
    odd = np.flatnonzero(skipped > (np.diff(before.resindices, prepend=0) != 0))
    if len(odd) and before.ids[0] != 0:  # some formats count from 0
        warn(
            f"{universe.filename}: atom {odd[0] + 1} of the file has the serial number "
            f"{before.ids[odd[0]]}; atom IDs are places in the file, so check that the simulated "
            "system has these atoms in this order"
        )


def select_ids(universe: Any, selection: str) -> list[int]:
    try:
        atoms = universe.select_atoms(selection)
    except Exception as error:
        raise InputError(
            f"the selection '{selection}' is not valid: {library_message(error)}"
        ) from None
    if not len(atoms):
        raise InputError(f"the selection '{selection}' matches no atom of the topology")
    warn_of_serial_numbers(atoms)
    return [int(atom) for atom in atom_ids(atoms)]


def frame_cell(frame: Any) -> np.ndarray | None:
    """A Timestep's (3, 3) cell vectors as rows, in angstrom and oriented as its positions are."""
    cell = frame.data.get("cell", frame.triclinic_dimensions)
    return None if cell is None or not cell.any() else np.array(cell, dtype=float)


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
