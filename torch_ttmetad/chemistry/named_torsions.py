"""The torsions of peptides and nucleic acids, from the names of their atoms."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from MDAnalysis import AtomGroup, Universe
from MDAnalysis.core.groups import Atom, Residue
from MDAnalysis.lib.distances import calc_bonds

_LONGEST_LINK = 2.0  # angstrom; a peptide bond has 1.3 and a phosphate's 1.6
# The side chain's atoms outward from CB, each under its possible names.
_CHAIN = (
    ("CG", "CG1", "OG", "OG1", "SG"),
    ("CD", "CD1", "OD1", "ND1", "SD"),
    ("CE", "NE", "OE1"),
    ("NZ", "CZ"),
)
_LONG_SIDE_CHAINS = ("ARG", "LYS", "LYN", "GLU", "GLH", "GLN", "MET")
_RING_BACKBONES = ("PRO", "HYP")
_SUGAR = ("C5'", "C4'", "C3'", "O3'")
_BACKBONE_TORSIONS = ("alpha", "beta", "gamma", "delta", "epsilon", "zeta")
# The base's atom on C1' and the next: of a purine, a pyrimidine, and pseudouridine.
_BASE_ATOMS = (("N9", "C4"), ("N1", "C2"), ("C5", "C4"))


class Torsion(NamedTuple):
    name: str
    atoms: list[Atom]
    remark: str


def _spelling(name: str) -> str:
    return name.upper().replace("*", "'")  # old PDB files have C4*


def _named(residue: Residue | None, *names: str) -> Atom | None:
    if residue is None:
        return None
    atoms = residue.atoms
    places = {_spelling(name): k for k, name in enumerate(atoms.names)}
    return next((atoms[places[name]] for name in names if name in places), None)


def _are_linked(first: Atom | None, second: Atom | None) -> bool:
    if first is None or second is None:
        return False
    universe = first.universe
    if hasattr(universe, "trajectory"):
        pair = (first.position, second.position)
        length = min(calc_bonds(*pair), calc_bonds(*pair, box=universe.dimensions))
        return bool(length < _LONGEST_LINK)
    if hasattr(universe, "bonds"):
        return second in first.bonded_atoms
    return bool(first.segment == second.segment)


def _residues_with(universe: Universe, names: tuple[str, ...]) -> np.ndarray:
    """The indices of those that have all these atoms."""
    if not all(hasattr(universe.atoms, what) for what in ("names", "resnames")):
        return np.zeros(0, dtype=int)
    spellings = np.array([_spelling(name) for name in universe.atoms.names])
    having = [set(universe.atoms.resindices[spellings == name].tolist()) for name in names]
    return np.array(sorted(set.intersection(*having)), dtype=int)


def _numbered(
    chosen: AtomGroup, names: tuple[str, ...]
) -> Iterator[tuple[int, Residue | None, Residue, Residue | None]]:
    """Each chosen residue's number among all of its kind, and it between its neighbours."""
    residues, wanted = chosen.universe.residues, set(chosen.resindices.tolist())
    for number, k in enumerate(_residues_with(chosen.universe, names).tolist(), 1):
        if k in wanted:
            following = residues[k + 1] if k + 1 < len(residues) else None
            yield number, residues[k - 1] if k else None, residues[k], following


def _label(residue: Residue) -> str:
    return f"{residue.resname} {residue.resid}{getattr(residue, 'icode', '')}"


def in_biopolymer(atoms: AtomGroup) -> np.ndarray:
    """Whether each atom is of an amino acid or a nucleotide."""
    kinds = [_residues_with(atoms.universe, names) for names in (("N", "CA", "C"), _SUGAR)]
    return np.isin(atoms.resindices, np.concatenate(kinds))


def peptide_torsions(chosen: AtomGroup, side_chains: bool) -> Iterator[Torsion]:
    """Of the residues that have a `chosen` atom."""
    for number, previous, residue, following in _numbered(chosen, ("N", "CA", "C")):
        n, ca, c = (_named(residue, name) for name in ("N", "CA", "C"))
        before, after = _named(previous, "C", "CY"), _named(following, "N", "NT")
        # CHARMM keeps the caps in the end residues, as CY and NT.
        before = before if _are_linked(before, n) else _named(residue, "CY")
        after = after if _are_linked(c, after) else _named(residue, "NT")
        if before is not None and residue.resname not in _RING_BACKBONES:
            yield Torsion(f"phi{number}", [before, n, ca, c], _label(residue))
        if after is not None:
            yield Torsion(f"psi{number}", [n, ca, c, after], _label(residue))
        if side_chains and residue.resname not in _RING_BACKBONES:
            reach = 4 if residue.resname in _LONG_SIDE_CHAINS else 2
            chain = [n, ca, _named(residue, "CB"), *(_named(residue, *x) for x in _CHAIN[:reach])]
            chain = list(itertools.takewhile(lambda atom: atom is not None, chain))
            for k in range(len(chain) - 3):
                yield Torsion(f"chi{k + 1}_{number}", chain[k : k + 4], _label(residue))


def nucleic_torsions(chosen: AtomGroup) -> Iterator[Torsion]:
    """IUPAC's alpha to zeta and chi, of the residues that have a `chosen` atom."""
    for number, previous, residue, following in _numbered(chosen, _SUGAR):
        own = [_named(residue, name) for name in ("P", "O5'", *_SUGAR)]
        before, after = _named(previous, "O3'"), [_named(following, x) for x in ("P", "O5'")]
        chain = [
            before if _are_linked(before, own[0]) else None,
            *own,
            *(after if _are_linked(own[-1], after[0]) else [None, None]),
        ]
        found = {name: chain[k : k + 4] for k, name in enumerate(_BACKBONE_TORSIONS)}
        sugar = [_named(residue, name) for name in ("O4'", "C1'")]
        bases = ([_named(residue, name) for name in names] for names in _BASE_ATOMS)
        found["chi"] = sugar + next((b for b in bases if _are_linked(sugar[1], b[0])), [None])
        for name, atoms in found.items():
            if all(atom is not None for atom in atoms):
                pucker = "; follows the sugar's pucker" if name == "delta" else ""
                yield Torsion(f"{name}{number}", atoms, _label(residue) + pucker)
