"""Builds a peptide's atoms, bonds and rough coordinates from internal coordinates."""

from typing import NamedTuple

import numpy as np
from openmm import app

from .peptides import CHARMM, Peptide


class Row(NamedTuple):
    """An atom, placed from three earlier ones. A leading '-' means the previous residue."""

    name: str
    references: str  # the bonded atom, then the far ends of the angle and of the torsion
    angle: float
    torsion: float


# CHARMM has no cap residues: it patches the caps' atoms, under these names, onto the end residues.
CHARMM_NAMES = {
    "ACE": {"CH3": "CAY", "H1": "HY1", "H2": "HY2", "H3": "HY3", "C": "CY", "O": "OY"},
    "NME": {"N": "NT", "H": "HNT", "C": "CAT", "H1": "HT1", "H2": "HT2", "H3": "HT3"},
    "AIB": {"H": "HN"},
}
RING_CLOSURES = {"TRP": [("CE2", "CD2"), ("CH2", "CZ3")]}
TETRAHEDRAL = 109.5


def _methyl(prefix: str, references: str) -> list[Row]:
    return [Row(f"{prefix}{i + 1}", references, TETRAHEDRAL, 60 + 120 * i) for i in range(3)]


def _rows(residue: str, phi: float, psi: float) -> list[Row]:
    if residue == "ACE":
        return [
            Row("CH3", "x y z", 120, 180),
            *_methyl("H", "CH3 x y"),
            Row("C", "CH3 H1 H2", TETRAHEDRAL, -120),
            Row("O", "C CH3 H1", 120, 0),
        ]
    amide = [Row("N", "-C -O -CA", 123, 180), Row("H", "N -C -O", 120, 180)]
    if residue == "NME":
        return [*amide, Row("C", "N -C -O", 122, 0), *_methyl("H", "C N H")]

    # The two substituents of CA sit either side of C; this choice of sides makes the residue L.
    def alpha(name: str, side: int) -> Row:
        return Row(name, "CA N -C", TETRAHEDRAL, phi + 120 * side)

    backbone = [*amide, Row("CA", "N -C -O", 122, 0)]
    carbonyl = [alpha("C", 0), Row("O", "C CA N", 120, psi + 180)]
    if residue == "AIB":
        first = [alpha("CB1", -1), *_methyl("HB1", "CB1 CA N")]
        second = [alpha("CB2", +1), *_methyl("HB2", "CB2 CA N")]
        return backbone + carbonyl + first + second
    backbone += [alpha("HA", +1), *carbonyl, alpha("CB", -1)]
    if residue == "ALA":
        return backbone + _methyl("HB", "CB CA N")
    return [
        *backbone,
        Row("HB2", "CB CA N", TETRAHEDRAL, 60),
        Row("HB3", "CB CA N", TETRAHEDRAL, 180),
        Row("CG", "CB CA N", 114, -60),
        Row("CD1", "CG CB CA", 126, 100),
        Row("HD1", "CD1 CG CB", 126, 0),
        Row("CD2", "CG CB CA", 126, -80),
        Row("NE1", "CD1 CG CB", 108, 180),
        Row("HE1", "NE1 CD1 CG", 126, 180),
        Row("CE2", "NE1 CD1 CG", 108, 0),
        Row("CE3", "CD2 CG CD1", 132, 180),
        Row("HE3", "CE3 CD2 CG", 120, 0),
        Row("CZ2", "CE2 NE1 CD1", 132, 180),
        Row("HZ2", "CZ2 CE2 NE1", 120, 0),
        Row("CZ3", "CE3 CD2 CG", 120, 180),
        Row("HZ3", "CZ3 CE3 CD2", 120, 180),
        Row("CH2", "CZ2 CE2 NE1", 120, 180),
        Row("HH2", "CH2 CZ2 CE2", 120, 180),
    ]


def _place(row: Row, bonded: np.ndarray, second: np.ndarray, third: np.ndarray) -> np.ndarray:
    axis = (bonded - second) / np.linalg.norm(bonded - second)
    normal = np.cross(second - third, axis)
    normal /= np.linalg.norm(normal)
    angle, torsion = np.radians([row.angle, row.torsion])
    sideways = np.cos(torsion) * np.cross(normal, axis) + np.sin(torsion) * normal
    length = {"H": 1.05, "O": 1.23}.get(row.name[0], 1.43)  # minimisation does the rest
    return bonded + length * (np.sin(angle) * sideways - np.cos(angle) * axis)


class Structure:
    """An OpenMM topology and positions in angstroms, (n_atoms, 3).

    `index[residue, name]` finds an atom by its AMBER name; residue 0 is the acetyl cap.
    """

    def __init__(self, peptide: Peptide) -> None:
        self.peptide = peptide
        self.sequence = ["ACE", *[peptide.residue] * peptide.length, "NME"]
        self.index: dict[tuple[int, str], int] = {}
        positions: list[np.ndarray] = []
        bonds = []
        scaffold = dict(zip("xyz", np.eye(3), strict=True))  # orients the first atoms
        for number, residue in enumerate(self.sequence):
            for row in _rows(residue, *peptide.start):
                names = row.references.split()
                anchors = [
                    scaffold[name] if name in scaffold else positions[self._find(number, name)]
                    for name in names
                ]
                if names[0] not in scaffold:
                    bonds.append((self._find(number, names[0]), len(positions)))
                self.index[number, row.name] = len(positions)
                positions.append(_place(row, *anchors))
            for first, second in RING_CLOSURES.get(residue, []):
                bonds.append((self.index[number, first], self.index[number, second]))
        self.positions = np.array(positions)
        self.topology = self._topology(bonds)

    def dihedrals(self, residues: range) -> dict[str, list[int]]:
        """The named torsions of these residues, as LAMMPS atom IDs."""
        torsions = {}
        for number in residues:
            label = str(number) if self.peptide.length > 1 else ""
            atoms = {f"phi{label}": "-C N CA C", f"psi{label}": "N CA C +N"}
            if self.sequence[number] == "TRP":
                atoms |= {f"chi1_{label}": "N CA CB CG", f"chi2_{label}": "CA CB CG CD1"}
            for torsion, names in atoms.items():
                torsions[torsion] = [self._find(number, name) + 1 for name in names.split()]
        return torsions

    def _find(self, number: int, name: str) -> int:
        number += {"-": -1, "+": 1}.get(name[0], 0)
        name = name.lstrip("+-")
        return self.index[number, "CH3" if (number, name) == (0, "CA") else name]

    def _topology(self, bonds: list[tuple[int, int]]) -> app.Topology:
        topology = app.Topology()
        chain = topology.addChain()
        residues: dict[int, app.Residue] = {}
        atoms = []
        for number, name in self.index:
            if self.peptide.force_field == CHARMM:
                name = CHARMM_NAMES[self.sequence[number]].get(name, name)
                number = min(max(number, 1), self.peptide.length)
            if number not in residues:
                residues[number] = topology.addResidue(self.sequence[number], chain)
            element = app.Element.getBySymbol(name[0])
            atoms.append(topology.addAtom(name, element, residues[number]))
        for first, second in bonds:
            topology.addBond(atoms[first], atoms[second])
        return topology
