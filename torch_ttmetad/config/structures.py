"""What a config's structure files say of the atoms, kept to be held against an engine's."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..chemistry.elements import element_masses
from ..errors import InputError
from ..io.topology import atom_ids, has_lammps_ids, masses_and_bonds
from .system import SystemAtoms


@dataclass(frozen=True)
class StructureFile:
    """Atoms of a `topology` or a `reference`. Arrays have a row for each."""

    label: str  # opens a message
    ids: np.ndarray
    names: list[str]
    masses: np.ndarray  # (atoms, 2) in dalton: a name such as CA has two readings; 0 if unknown
    states_masses: bool  # or elements; otherwise they are guessed from the names
    bonds: np.ndarray  # (bonds, 2) IDs
    positions: np.ndarray | None  # in angstrom
    dimensions: np.ndarray | None  # of the cell, as MDAnalysis gives them
    is_whole: bool = True  # false for a file of one CV's atoms alone
    selected: list[int] = field(default_factory=list)  # the IDs that CVs take from it


def topology_file(path: Path, universe: Any, selected: Sequence[int]) -> StructureFile:
    ids = atom_ids(universe.atoms)
    return _described(f"topology {path}", universe, ids, selected=list(selected))


def reference_file(label: str, universe: Any, cv_ids: Sequence[int]) -> StructureFile:
    ids = atom_ids(universe.atoms)
    is_whole = bool(np.isin(cv_ids, ids).all())
    ids = ids if is_whole else np.array(cv_ids)
    return _described(label, universe, ids, is_whole=is_whole and len(ids) > len(cv_ids))


def system_of(universe: Any) -> SystemAtoms:
    """A structure file's atoms, in the place of an engine's."""

    def group(name: str) -> None:
        raise InputError(f"a structure file has no group '{name}'; select by type, element or id")

    file, atoms = _described("", universe, atom_ids(universe.atoms)), universe.atoms
    elements = [symbol.capitalize() for symbol in getattr(atoms, "elements", [""])]
    has_types = has_lammps_ids(universe) and all(str(kind).isdigit() for kind in atoms.types)
    return SystemAtoms(
        file.ids,
        file.masses[:, 0],
        elements=elements if all(elements) else None,
        types=atoms.types.astype(int) if has_types else None,
        group=group,
        type_labels=lambda: getattr(universe, "type_labels", {}),
        bonds=file.bonds,
        element_advice="select by type or id, or give a structure file that names its elements",
    )


def _described(label: str, universe: Any, ids: np.ndarray, **options: Any) -> StructureFile:
    atoms = universe.atoms
    names = [str(name) for name in getattr(atoms, "names", [""] * len(atoms))]
    masses, pairs = masses_and_bonds(atoms)
    if (masses == 1).all():  # MDAnalysis's stand-in
        masses[:] = 0
    has_force_field = hasattr(atoms, "charges") or getattr(universe, "has_lammps_ids", False)
    states_masses = has_force_field or all(getattr(atoms, "elements", [""]))
    readings = np.column_stack([masses, masses])
    if not states_masses:
        symbols = [name.rstrip("0123456789+-").capitalize() for name in names]
        readings[:, 1] = list(map(element_masses().get, symbols, masses))
    has_positions = hasattr(universe, "trajectory")
    return StructureFile(
        label,
        ids,
        names,
        readings,
        bool(states_masses),
        ids[pairs],
        atoms.positions if has_positions else None,
        universe.dimensions if has_positions else None,
        **options,
    )
