"""A starting config for a peptide, from the names of its atoms."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..bias.blocks import RECOMMENDED_BIAS_FACTOR, recommended_blocks
from ..errors import InputError, warn
from ..io.files import PathLike
from ..io.topology import atom_ids, open_universe, warn_of_serial_numbers
from ..limits import MAX_CVS

_LONGEST_PEPTIDE_BOND = 2.0  # angstrom
# The side chain's atoms outward from CB, each under its possible names.
_CHAIN = (
    ("CG", "CG1", "OG", "OG1", "SG"),
    ("CD", "CD1", "OD1", "ND1", "SD"),
    ("CE", "NE", "OE1"),
    ("NZ", "CZ"),
)
_LONG_SIDE_CHAINS = ("ARG", "LYS", "LYN", "GLU", "GLH", "GLN", "MET")
_RING_BACKBONES = ("PRO", "HYP")

_TEMPLATE = """\
# Written by `ttmetad init`. Atoms are LAMMPS atom IDs; check that they match your data file.
temperature = 300  # K; that of the script's thermostat

{cvs}
[metadynamics]
bias_factor = {bias_factor}
pace = 500  # steps between hills

# A well-tempered bias on each pair of CVs{which}.
[parallel_bias]
blocks = "{blocks}"
"""


def _named(residue: Any, *names: str) -> Any:
    atoms = {atom.name.upper(): atom for atom in residue.atoms}
    return next((atoms[name] for name in names if name in atoms), None)


def _are_linked(carbon: Any, nitrogen: Any) -> bool:
    from MDAnalysis.lib.distances import calc_bonds

    if carbon is None or nitrogen is None:
        return False
    universe = carbon.universe
    if hasattr(universe, "trajectory"):
        pair = (carbon.position, nitrogen.position)
        length = min(calc_bonds(*pair), calc_bonds(*pair, box=universe.dimensions))
        return bool(length < _LONGEST_PEPTIDE_BOND)
    if hasattr(universe, "bonds"):
        return nitrogen in carbon.bonded_atoms
    return bool(carbon.segment == nitrogen.segment)


def _dihedrals(universe: Any, side_chains: bool) -> Iterator[tuple[str, Any, list[Any]]]:
    residues, numbers = universe.residues, itertools.count(1)
    for k, residue in enumerate(residues):
        n, ca, c = (_named(residue, name) for name in ("N", "CA", "C"))
        if n is None or ca is None or c is None:
            continue
        number = next(numbers)
        before = _named(residues[k - 1], "C", "CY") if k else None
        after = _named(residues[k + 1], "N", "NT") if k + 1 < len(residues) else None
        # CHARMM keeps the caps in the end residues, as CY and NT.
        before = before if _are_linked(before, n) else _named(residue, "CY")
        after = after if _are_linked(c, after) else _named(residue, "NT")
        if before is not None and residue.resname not in _RING_BACKBONES:
            yield f"phi{number}", residue, [before, n, ca, c]
        if after is not None:
            yield f"psi{number}", residue, [n, ca, c, after]
        if side_chains and residue.resname not in _RING_BACKBONES:
            reach = 4 if residue.resname in _LONG_SIDE_CHAINS else 2
            chain = [n, ca, _named(residue, "CB"), *(_named(residue, *x) for x in _CHAIN[:reach])]
            chain = list(itertools.takewhile(lambda atom: atom is not None, chain))
            for first in range(len(chain) - 3):
                yield f"chi{first + 1}_{number}", residue, chain[first : first + 4]


def _names(found: list[tuple[str, Any, list[Any]]]) -> set[str]:
    return {name for _, residue, _ in found for name in residue.atoms.names}


def _label(residue: Any) -> str:
    return f"{residue.resname} {residue.resid}{getattr(residue, 'icode', '')}"


def peptide_config(topology: PathLike, side_chains: bool) -> str:
    universe = open_universe(topology)
    has_names = all(hasattr(universe.atoms, what) for what in ("names", "resnames"))
    found = list(_dihedrals(universe, side_chains)) if has_names else []
    if not found:
        raise InputError(
            f"{topology}: expected a peptide with atoms named N, CA and C, as in a PDB file, "
            "found no backbone dihedral"
        )
    warn_of_serial_numbers(universe.atoms[[atom.index for *_, atoms in found for atom in atoms]])
    if not any(name.lstrip("0123456789").upper().startswith("H") for name in _names(found)):
        warn(
            f"{topology}: the peptide has no hydrogens; if the simulated system has them, these "
            "atom IDs are wrong: give a file with all of its atoms"
        )
    if len(found) > MAX_CVS:
        warn(f"found {len(found)} dihedrals, but at most {MAX_CVS} can be biased; delete some")
    # The widths of arXiv:2603.13549, which grow with the number of CVs.
    sigma = round(float(np.interp(len(found), [2, 6, 8, 10], [0.25, 0.3, 0.35, 0.4])), 2)
    ids = atom_ids(universe.atoms)
    tables = [
        f'[[cv]]\nname = "{name}"  # {_label(residue)}\nkind = "dihedral"\n'
        f"atoms = {[int(ids[atom.index]) for atom in atoms]}"
        f"  # {' '.join(atom.name for atom in atoms)}\nsigma = {sigma}  # radians\n"
        for name, residue, atoms in found
    ]
    blocks = recommended_blocks(len(found))
    which = "" if blocks == "pairs" else " that are at most two apart in this file"
    return _TEMPLATE.format(
        cvs="\n".join(tables), bias_factor=RECOMMENDED_BIAS_FACTOR, which=which, blocks=blocks
    )
