"""What heat may change for good: bonds, the sides of peptide bonds, and a crystal's order."""

import numpy as np

from ..chemistry.masses import HEAVIEST_HYDROGEN, name_by_mass
from ..config.system import SystemAtoms
from ..cvs.cell import CellCV
from ..cvs.graph import sources_of
from ..cvs.sites import Angle, Dihedral
from ..cvs.steinhardt import Steinhardt
from ..metadynamics import TTMetadynamics
from ..store.text_formats import BROKEN_BOND, CIS_PEPTIDE, MELTED

_LONGEST_BONDS = np.array([1.9, 1.3, 0.9])  # angstrom, with no, one and two hydrogens
_STRETCHED = 1.5  # of a bond's first length
_PEAKS = 6
_ORDER_LEFT = 0.4


class HeatWatch:
    """Compares configurations with the first. What the CVs are meant to change is left out.

    Positions are (atoms, 3) in angstrom, in the order of `system`, whose IDs rise. A box has a
    lattice vector in each row, and zeros where it is open.
    """

    def __init__(
        self, system: SystemAtoms, metad: TTMetadynamics, positions: np.ndarray, box: np.ndarray
    ) -> None:
        self._ids, masses = system.ids, system.masses
        driven, turned, orders = [], set(), False
        for cv in sources_of(metad.cvs.names, metad.all_cvs):
            atoms = np.searchsorted(system.ids, cv.atom_indices.cpu().numpy() + 1).tolist()
            orders |= isinstance(cv, Steinhardt | CellCV) or cv.uses_all_atoms
            if isinstance(cv, Dihedral | Angle):
                turned.add(frozenset(atoms[1:3]))
            else:
                driven += atoms
        bonds, self._bonds = np.searchsorted(system.ids, system.bonds), np.zeros((0, 2), int)
        if not (len(bonds) or system.is_reduced):  # a force field's own bonds cannot break
            bonds, lengths = _close_pairs(positions, box, _LONGEST_BONDS[0])
            bonds = bonds[lengths < _LONGEST_BONDS[(masses[bonds] < HEAVIEST_HYDROGEN).sum(1)]]
            self._bonds = bonds[~np.isin(bonds, driven).any(1)]
        self._lengths = np.linalg.norm(_links(positions, box, self._bonds), axis=-1)[:, 0]
        amides = [a for a in _amides(bonds, system) if frozenset(a[1:3]) not in turned]
        self._amides = np.array(amides, int).reshape(-1, 4)
        self._sides = _are_on_one_side(positions, box, self._amides)
        self._heavy = np.flatnonzero((masses > HEAVIEST_HYDROGEN) | system.is_reduced)
        self._peaks = np.zeros((0, 3)) if orders else _bragg_peaks(positions[self._heavy], box)
        self._first_order = self._order(positions, box)

    def changes(self, positions: np.ndarray, box: np.ndarray) -> dict[int, str]:
        """Each kind of change that this configuration has, with words for one case of it."""
        found = {}
        if len(self._bonds):
            lengths = np.linalg.norm(_links(positions, box, self._bonds), axis=-1)[:, 0]
            if len(broken := self._ids[self._bonds[lengths > _STRETCHED * self._lengths]]):
                found[BROKEN_BOND] = "the bond of atoms {} and {} is broken".format(*broken[0])
        if len(self._amides):
            has_flipped = _are_on_one_side(positions, box, self._amides) != self._sides
            if len(flipped := self._ids[self._amides[has_flipped, 1:3]]):
                words = "the peptide bond of atoms {} and {} has flipped between trans and cis"
                found[CIS_PEPTIDE] = words.format(*flipped[0])
        if self._order(positions, box) < _ORDER_LEFT * self._first_order:
            found[MELTED] = "the crystal has melted, or lost its lattice"
        return found

    def _order(self, positions: np.ndarray, box: np.ndarray) -> float:
        if not len(self._peaks):
            return 0.0
        return float(_amplitudes(positions[self._heavy] @ np.linalg.pinv(box), self._peaks).mean())


def _links(positions: np.ndarray, box: np.ndarray, chains: np.ndarray) -> np.ndarray:
    """(chains, atoms) -> the vectors along each, (chains, atoms - 1, 3), for bonded atoms."""
    vectors = np.diff(positions[chains], axis=1)
    return vectors - np.round(vectors @ np.linalg.pinv(box)) @ box if box.any() else vectors


def _close_pairs(
    points: np.ndarray, box: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs (n, 2) within `reach`, and their distances."""
    from MDAnalysis.lib.distances import self_capped_distance  # it is slow to import
    from MDAnalysis.lib.mdamath import triclinic_box, triclinic_vectors

    if not box.any():
        return self_capped_distance(points, reach)
    is_open = ~box.any(1)
    normals = np.linalg.svd(box)[2][3 - is_open.sum() :]
    cell = box.copy()
    cell[is_open] = normals * (2 * np.ptp(points, axis=0).max() + 4 * reach)
    dimensions = triclinic_box(*cell)
    upright = points @ np.linalg.inv(cell) @ triclinic_vectors(dimensions)
    return self_capped_distance(upright, reach, box=dimensions)


def _amides(bonds: np.ndarray, system: SystemAtoms) -> list[tuple[int, int, int, int]]:
    """O, C, N and H of each peptide bond. One before a proline has no H, and may well be cis."""
    import networkx as nx

    graph, found = nx.Graph(bonds.tolist()), []
    name_by_mass(graph, system.masses.tolist())
    element = system.elements or dict(graph.nodes(data="element"))
    for nitrogen in (k for k in graph if element[k] == "N" and graph.degree[k] == 3):
        hydrogens = [k for k in graph[nitrogen] if element[k] == "H"]
        for carbon in (k for k in graph[nitrogen] if element[k] == "C" and len(hydrogens) == 1):
            for oxygen in (k for k in graph[carbon] if element[k] == "O" and graph.degree[k] == 1):
                found.append((oxygen, carbon, nitrogen, hydrogens[0]))
    return found


def _are_on_one_side(positions: np.ndarray, box: np.ndarray, quadruples: np.ndarray) -> np.ndarray:
    """Whether the cosine of each torsion is positive."""
    a, b, c = _links(positions, box, quadruples).transpose(1, 0, 2)
    return np.asarray((a * b).sum(1) * (b * c).sum(1) > (a * c).sum(1) * (b * b).sum(1))


def _amplitudes(fractions: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """The structure factor at each set of Miller indices: 1 for a perfect lattice."""
    return np.asarray(abs(np.exp(2j * np.pi * fractions @ indices.T).mean(0)))


def _bragg_peaks(points: np.ndarray, box: np.ndarray) -> np.ndarray:
    """The Miller indices (n, 3) of the strongest peaks; none unless these atoms are a crystal."""
    none, periodic = np.zeros((0, 3)), box.any(1)
    if periodic.sum() < 2 or len(points) < 30:
        return none
    extent = np.sqrt(np.linalg.det(box[periodic] @ box[periodic].T))  # a volume, or an area
    pairs, lengths = _close_pairs(
        points, box, 1.3 * (extent / len(points) * 4) ** (1 / periodic.sum())
    )
    nearest = np.full(len(points), np.inf)
    np.minimum.at(nearest, pairs.ravel(), lengths.repeat(2))
    spacing = float(np.median(nearest))
    if not extent < 8 * len(points) * spacing ** periodic.sum() < np.inf:  # a lone molecule
        return none
    fractions = points @ np.linalg.pinv(box)
    shape = np.maximum(1, np.ceil(5 * np.linalg.norm(box, axis=1) / spacing)).astype(int)
    density = np.histogramdd(fractions % 1, shape, [(0, 1)] * 3)[0]
    indices = np.stack(np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in shape), indexing="ij"), -1)
    # Longer waves show the shape of a slab, not its lattice.
    is_short = np.linalg.norm(indices @ np.linalg.pinv(box).T, axis=-1) > 1 / (1.6 * spacing)
    strongest = np.argsort(-abs(np.fft.fftn(density))[is_short])[:_PEAKS]
    peaks = indices[is_short][strongest]
    is_ordered = _amplitudes(fractions, peaks).mean() > max(0.5, 4 / np.sqrt(len(points)))
    return peaks if is_ordered else none
