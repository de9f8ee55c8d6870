"""A structure file's molecules as a graph, with what chemistry its masses and lengths tell.

Nodes are MDAnalysis's indices, with `element` ("" if unknown), `mass` and `is_hydrogen`.
Edges have `length` in angstrom, which is NaN for a file without coordinates.
"""

import networkx as nx
import numpy as np
from MDAnalysis import Universe
from MDAnalysis.lib.distances import calc_angles, calc_bonds, self_capped_distance

from ..io.topology import has_lammps_ids, masses_and_bonds
from .elements import element_of_mass
from .masses import LIGHTEST_ATOM, name_by_mass

_LONGEST_TO_HYDROGEN = 1.15  # angstrom; C=O is longer
# In angstrom. Metals are left out: their contacts would close rings.
_COVALENT_RADII = {
    **{"H": 0.31, "B": 0.84, "C": 0.76, "N": 0.71, "O": 0.66, "F": 0.57, "Si": 1.11},
    **{"P": 1.07, "S": 1.05, "Cl": 1.02, "As": 1.19, "Se": 1.2, "Br": 1.2, "I": 1.39},
}
_BOND_SLACK = 1.25


def molecular_graph(universe: Universe, needed: np.ndarray) -> nx.Graph:
    """Where the file gives the `needed` atoms (indices) no bonds, distances do."""
    atoms = universe.atoms
    masses, pairs = masses_and_bonds(atoms)
    if len(set(masses)) == 1:  # a stand-in, or beads
        masses[:] = 0
    is_force_field = len(pairs) and (hasattr(atoms, "charges") or has_lammps_ids(universe))
    if hasattr(universe, "trajectory") and not is_force_field and not np.isin(needed, pairs).all():
        pairs = np.concatenate([pairs, _close_pairs(universe, masses)])
    if masses.any():
        is_atom = masses > LIGHTEST_ATOM
        for core, particle in (pairs.T, pairs.T[::-1]):  # a Drude particle's mass is its core's
            np.add.at(masses, core, masses[particle] * (is_atom[core] & ~is_atom[particle]))
        pairs = pairs[is_atom[pairs].all(1)]
    lengths = np.full(len(pairs), np.nan)
    if hasattr(universe, "trajectory") and len(pairs):
        lengths = calc_bonds(*atoms.positions[pairs.T], box=_box(universe))
    graph = nx.Graph()
    graph.add_weighted_edges_from(zip(*pairs.T.tolist(), lengths.tolist(), strict=True), "length")
    if masses.any():
        name_by_mass(graph, masses.tolist())
    else:
        _find_hydrogens_by_length(graph)
    return graph


def _close_pairs(universe: Universe, masses: np.ndarray) -> np.ndarray:
    values, places = np.unique(masses, return_inverse=True)
    radii = np.array([_COVALENT_RADII.get(element_of_mass(m) or "", 0) for m in values])[places]
    kept = np.flatnonzero(radii)
    if len(kept) < 2:
        return np.zeros((0, 2), dtype=int)
    points, reach = universe.atoms.positions[kept], 2 * _BOND_SLACK * radii.max()
    pairs, lengths = self_capped_distance(points, reach, box=_box(universe))
    pairs = kept[pairs]
    return np.asarray(pairs[lengths < _BOND_SLACK * radii[pairs].sum(1)])


def _box(universe: Universe) -> np.ndarray | None:
    """None for the token cell of a molecule in vacuum."""
    box = universe.dimensions
    return box if box is not None and box[:3].min() > 3 else None


def bond_angle(universe: Universe, atoms: list[int]) -> float:
    """In degrees, at the second of three indices; NaN without coordinates."""
    if not hasattr(universe, "trajectory"):
        return float("nan")
    return float(np.degrees(calc_angles(*universe.atoms[atoms].positions, box=_box(universe))))


def _find_hydrogens_by_length(graph: nx.Graph) -> None:
    inner = [
        x for a, b, x in graph.edges(data="length") if min(graph.degree[a], graph.degree[b]) > 1
    ]
    longest = min(_LONGEST_TO_HYDROGEN, 0.85 * np.median(inner)) if inner else 0.0
    for k, node in graph.nodes.items():
        lengths = [edge["length"] for edge in graph[k].values()]
        node.update(element="", mass=0.0, is_hydrogen=len(lengths) == 1 and lengths[0] < longest)
