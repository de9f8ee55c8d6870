"""Formats a molecule and its force field as LAMMPS data, CMAP and PDB files."""

from collections.abc import Iterable
from typing import TypeVar

import numpy as np

from .structure import Structure
from .terms import Terms

HALF_BOX = 50  # angstroms
CMAP_SLOTS = 6  # `fix cmap` reads this many maps, whether or not they are used

Key = TypeVar("Key")


def _line(values: Iterable[float]) -> str:
    return " ".join(f"{value + 0:.9g}" for value in values)


def _section(title: str, lines: Iterable[str]) -> str:
    return f"{title}\n\n" + "\n".join(f"{i} {line}" for i, line in enumerate(lines, 1))


def _types(keys: list[Key]) -> dict[Key, int]:
    return {key: number for number, key in enumerate(dict.fromkeys(keys), 1)}


def data_file(structure: Structure, terms: Terms) -> str:
    """A data file for `atom_style full` that holds all coefficients."""
    kinds = list(zip(terms.masses, map(_line, terms.lennard_jones()), strict=True))
    atom_types = _types(kinds)
    counts = [f"{len(kinds)} atoms", f"{len(atom_types)} atom types"]
    atoms = (
        f"1 {atom_types[kind]} {charge:.6g} {x:.4f} {y:.4f} {z:.4f}"
        for kind, charge, (x, y, z) in zip(kinds, terms.charges, structure.positions, strict=True)
    )
    sections = [
        _section("Masses", (_line([mass]) for mass, _ in atom_types)),
        _section("Pair Coeffs", (coefficients for _, coefficients in atom_types)),
        _section("Atoms # full", atoms),
    ]
    for name, entries in (
        ("bond", terms.bonds()),
        ("angle", terms.angles()),
        ("dihedral", terms.dihedrals()),
        ("improper", terms.impropers()),
    ):
        if not entries:
            continue
        types = _types([_line(coefficients) for _, coefficients in entries])
        rows = (_line([types[_line(values)], *np.add(ids, 1)]) for ids, values in entries)
        counts += [f"{len(entries)} {name}s", f"{len(types)} {name} types"]
        sections += [_section(f"{name.title()} Coeffs", types), _section(f"{name.title()}s", rows)]
    if crossterms := terms.crossterms():
        counts.append(f"{len(crossterms)} crossterms")
        sections.append(_section("CMAP", (_line([1, *np.add(ids, 1)]) for ids in crossterms)))

    peptide = structure.peptide
    title = f"{peptide.title}, OpenMM's {peptide.force_field}; written by build_peptides.py"
    box = [f"{-HALF_BOX} {HALF_BOX} {axis}lo {axis}hi" for axis in "xyz"]
    return "\n\n".join([title, "\n".join(counts), "\n".join(box), *sections]) + "\n"


def cmap_file(terms: Terms) -> str:
    """The table for `fix cmap`."""
    grid = terms.cmap()
    lines = ["# CHARMM36 correction map in kcal/mol: a row per phi, a column per psi, from -180"]
    lines += map(_line, grid)
    lines.append(f"# fix cmap expects {CMAP_SLOTS} maps; the rest are unused")
    lines += [_line(np.zeros(len(grid)))] * len(grid) * (CMAP_SLOTS - 1)
    return "\n".join(lines) + "\n"


def pdb_file(structure: Structure) -> str:
    """A PDB file whose serial numbers are the LAMMPS atom IDs, with every bond in CONECT."""
    atoms = list(structure.topology.atoms())
    lines = [f"TITLE     {structure.peptide.title}"]
    for atom, (x, y, z) in zip(atoms, structure.positions, strict=True):
        name = atom.name if len(atom.name) == 4 else f" {atom.name:3}"
        lines.append(
            f"ATOM  {atom.index + 1:5} {name} {atom.residue.name} A{atom.residue.index + 1:4}    "
            f"{x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00{atom.element.symbol:>12}"
        )
    partners: list[list[int]] = [[] for _ in atoms]
    for first, second in structure.topology.bonds():
        partners[first.index].append(second.index)
        partners[second.index].append(first.index)
    for atom, others in enumerate(partners):
        lines.append("CONECT" + "".join(f"{index + 1:5}" for index in (atom, *sorted(others))))
    return "\n".join([*lines, "END"]) + "\n"
