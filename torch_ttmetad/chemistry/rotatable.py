"""The rotatable torsions of any molecule, from its bonds."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import networkx as nx
import numpy as np
from MDAnalysis import AtomGroup, Universe
from MDAnalysis.lib.mdamath import triclinic_box, triclinic_vectors

from ..errors import warn
from ..io.topology import atom_ids
from .elements import element_masses
from .molecules import bond_angle, molecular_graph
from .named_torsions import Torsion

_FEWEST_COPIES_OF_SOLVENT = 5
_LARGEST_STIFF_RING = 12  # atoms; a disulfide bridge closes a larger one
_STRAIGHT = 160.0  # degrees; beyond it a dihedral is ill defined
_LONGEST_DOUBLE_BOND = {"CC": 1.40, "CN": 1.35, "NN": 1.30}  # angstrom
_VACUUM = 20.0  # angstrom, along a direction that is not periodic
_VALENCES = {"C": 4, "N": 3, "O": 2, "S": 2}


def rotatable_torsions(chosen: AtomGroup, is_selection: bool) -> list[Torsion]:
    """One for each rotatable bond between two `chosen` atoms.

    Unless the user has selected them, solvent and the bonds of large rings are left out.
    """
    universe, wanted = chosen.universe, set(chosen.indices.tolist())
    graph = molecular_graph(universe, chosen.indices)
    species = defaultdict(list)
    for members in sorted(nx.connected_components(graph), key=min):
        if len(members) > 3 and not wanted.isdisjoint(members):
            formula = sorted((graph.nodes[k]["mass"], graph.degree[k]) for k in members)
            species[tuple(formula)].append(members)

    def molecule(members: set[int]) -> _Molecule:
        return _Molecule(universe, graph.subgraph(members).copy(), wanted)

    kept = [members for copies in species.values() for members in copies]
    if not is_selection:
        flexible = [c for c in species.values() if any(molecule(c[0]).chains())]
        kept = _without_solvent(flexible, universe.filename)
    molecules = [molecule(members) for members in kept]
    chains = sorted((chain for each in molecules for chain in each.chains()), key=lambda c: c[1:3])
    if not is_selection:
        in_rings = {bond for each in molecules for bond in each.ring_bonds}
        outside = [chain for chain in chains if frozenset(chain[1:3]) not in in_rings]
        if len(outside) < len(chains):
            warn(
                f"{universe.filename}: left out {len(chains) - len(outside)} bonds in rings of "
                f"more than {_LARGEST_STIFF_RING} atoms; --select takes them"
            )
        chains = outside
    if chains and not any(graph.nodes[k]["mass"] for k in chains[0]):
        warn(
            f"{universe.filename}: no masses tell its elements, so amides and double bonds are "
            "among the torsions, if it has any; delete those"
        )
    ids = atom_ids(universe.atoms)
    backbone, torsions = _backbone_chains(graph), []
    for chain in chains:
        name = f"torsion_{ids[chain[1]]}_{ids[chain[2]]}"
        name, chain = backbone.get(frozenset(chain[1:3]), (name, chain))
        elements = "-".join(graph.nodes[k]["element"] or "X" for k in chain)
        torsions.append(Torsion(name, list(universe.atoms[chain]), elements))
    return torsions


def torsions_of_atoms(
    symbols: Sequence[str], positions: np.ndarray, cell: np.ndarray, periodic: np.ndarray
) -> dict[str, list[int]]:
    """The four indices of each rotatable torsion by its name, with bonds taken from distances.

    positions: (atoms, 3) in angstrom. cell: three independent rows, of which `periodic` repeat.
    """
    universe = Universe.empty(len(symbols), trajectory=True)
    universe.add_TopologyAttr("masses", [element_masses().get(symbol, 0) for symbol in symbols])
    # With IDs of their own, the names count from 0, as the indices do.
    universe.add_TopologyAttr("ids", range(len(symbols)))
    universe.has_lammps_ids, universe.filename = True, "atoms"
    if periodic.any():
        width = np.ptp(positions, axis=0).sum() + _VACUUM
        cell = cell * np.where(periodic, 1, width / np.linalg.norm(cell, axis=1))[:, None]
        universe.dimensions = triclinic_box(*cell)
        # MDAnalysis keeps a cell in one orientation, so the atoms turn with it.
        positions = positions @ np.linalg.solve(cell, triclinic_vectors(universe.dimensions))
    universe.atoms.positions = positions
    found = rotatable_torsions(universe.atoms, is_selection=False)
    return {torsion.name: [int(atom.index) for atom in torsion.atoms] for torsion in found}


def _backbone_chains(graph: nx.Graph) -> dict[frozenset[int], tuple[str, list[int]]]:
    """The name and atoms of each phi and psi, by its bond. Amino acids count from 1, in order."""
    elements = dict(graph.nodes(data="element"))

    def nitrogens(atom: int) -> list[int]:
        return [k for k in graph[atom] if elements[k] == "N"]

    def carbonyls(atom: int) -> list[int]:
        carbons = [k for k in graph[atom] if elements[k] == "C" and graph.degree[k] == 3]
        return [
            c for c in carbons if any(elements[k] == "O" and graph.degree[k] == 1 for k in graph[c])
        ]

    found = {}
    # A united atom has no element, and is a carbon.
    alphas = [
        k for k in sorted(graph) if elements[k] in ("C", "") and nitrogens(k) and carbonyls(k)
    ]
    alphas = [k for k in alphas if k not in carbonyls(nitrogens(k)[0])]  # as in an oxamide
    for number, alpha in enumerate(alphas, 1):
        n, c = nitrogens(alpha)[0], carbonyls(alpha)[0]
        for before in carbonyls(n)[:1]:
            found[frozenset((n, alpha))] = f"phi{number}", [before, n, alpha, c]
        for after in nitrogens(c)[:1]:
            found[frozenset((alpha, c))] = f"psi{number}", [n, alpha, c, after]
    return found


def _without_solvent(species: list[list[set[int]]], path: str) -> list[set[int]]:
    """Of a liquid that has no solute, one molecule of its rarest species."""
    solutes = [m for copies in species if len(copies) < _FEWEST_COPIES_OF_SOLVENT for m in copies]
    kept = solutes or min(species, key=len, default=[])[:1]
    if left_out := sum(map(len, species)) - len(kept):
        warn(
            f"{path}: took {left_out} flexible molecules for solvent, since there are "
            f"{_FEWEST_COPIES_OF_SOLVENT} or more alike, and kept {len(kept)}; "
            "--select chooses others"
        )
    return kept


class _Molecule:
    def __init__(self, universe: Universe, graph: nx.Graph, wanted: set[int]) -> None:
        self._universe, self._graph, self._wanted = universe, graph, wanted
        self._elements = dict(graph.nodes(data="element"))
        self._heavy = graph.subgraph(k for k, is_h in graph.nodes(data="is_hydrogen") if not is_h)
        bridges = set(map(frozenset, nx.bridges(graph)))
        self.ring_bonds = set(map(frozenset, graph.edges)) - bridges
        # Without its hydrogens, a carbon's neighbours do not tell whether it is saturated.
        self._has_hydrogens = any(
            {self._elements[a], self._elements[b]} == {"C", "H"} for a, b in graph.edges
        )

    def chains(self) -> Iterator[list[int]]:
        """Four indices for each bond that turns, those of large rings included."""
        for bond in self._heavy.edges:
            b, c = sorted(bond)
            if not self._wanted.issuperset(bond) or self._is_stiff(b, c):
                continue
            a, d = self._outer_atom(b, c), self._outer_atom(c, b)
            if a is not None and d is not None and not self._is_in_small_ring(b, c):
                yield [a, b, c, d]

    def _outer_atom(self, end: int, other_end: int) -> int | None:
        """The one that leads on most; None if turning this end changes no shape."""
        heavy, nodes = self._heavy, self._graph.nodes
        outer = [k for k in heavy[end] if k != other_end]
        kinds = {(nodes[k]["mass"], self._graph.degree[k], heavy.degree[k]) for k in outer}
        if len(outer) == 3 and len(kinds) == 1 and heavy.degree[outer[0]] == 1:
            return None  # like a methyl: CF3, tert-butyl, sulfonate
        if self._elements[end] and self._is_linear(end):
            return None

        def priority(k: int) -> tuple[bool, float, float, int]:
            beyond = sum(nodes[further]["mass"] for further in heavy[k])
            return heavy.degree[k] > 1, nodes[k]["mass"], round(beyond, 3), -k

        return max(outer, key=priority, default=None)

    def _is_linear(self, atom: int) -> bool:
        neighbours = list(self._graph[atom])
        if len(neighbours) != 2:
            return False
        if self._has_hydrogens and self._elements[atom] == "C":
            return True
        return bond_angle(self._universe, [neighbours[0], atom, neighbours[1]]) > _STRAIGHT

    def _is_in_small_ring(self, b: int, c: int) -> bool:
        if frozenset((b, c)) not in self.ring_bonds:
            return False
        opened = nx.restricted_view(self._graph, [], [(b, c)])
        return c in nx.single_source_shortest_path_length(opened, b, _LARGEST_STIFF_RING - 1)

    def _is_stiff(self, b: int, c: int) -> bool:
        """An amide or a double bond."""
        graph, elements = self._graph, self._elements
        if self._is_amide(b, c) or self._is_amide(c, b):
            return True
        if max(graph.degree[b], graph.degree[c]) > 3:
            return False
        are_unsaturated = self._has_hydrogens and all(map(self._is_unsaturated, (b, c)))
        if are_unsaturated and any(sum(map(self._is_unsaturated, graph[k])) == 1 for k in (b, c)):
            return True  # one has no other partner
        # A united atom has no element, and is a carbon.
        pair = "".join(sorted(elements[end] or "C" for end in (b, c)))
        is_atom = graph.nodes[b]["mass"] > 12 and graph.nodes[c]["mass"] > 12
        return bool(is_atom and graph[b][c]["length"] < _LONGEST_DOUBLE_BOND.get(pair, 0))

    def _is_unsaturated(self, atom: int) -> bool:
        return bool(self._graph.degree[atom] < _VALENCES.get(self._elements[atom], 0))

    def _is_amide(self, carbon: int, nitrogen: int) -> bool:
        graph, elements = self._graph, self._elements
        if (elements[carbon], graph.degree[carbon], elements[nitrogen]) != ("C", 3, "N"):
            return False
        return any(elements[k] in ("O", "S") and graph.degree[k] == 1 for k in graph[carbon])
