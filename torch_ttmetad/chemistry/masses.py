"""What a force field's masses say of its elements, when isotopes or repartitioning blur them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from .elements import element_masses, element_of_mass

if TYPE_CHECKING:
    import networkx as nx

# In dalton.
HYDROGEN = 1.008
LIGHTEST_ATOM = 0.9  # virtual sites and Drude particles are lighter
HEAVIEST_HYDROGEN = 5.1  # with mass repartitioned to it
HEAVIEST_ORGANIC = 36.0  # chlorine
_MASS_TOLERANCE = 0.45  # rounding, and what a Drude particle takes
_ROUNDING = 0.5  # of a mass to a whole number
_ISOTOPES = 2.1
_SAME_WEIGHT = 0.06


def may_be_same(written: np.ndarray, simulated: np.ndarray) -> np.ndarray:
    """Whether masses are of one element, given isotopes of hydrogen and moved hydrogen mass."""
    shifts = {0.0}
    for sign, masses in ((-1, simulated), (1, written)):
        hydrogens = masses[(masses > LIGHTEST_ATOM) & (masses < HEAVIEST_HYDROGEN)]
        for gained in np.unique(hydrogens.round(2)) - HYDROGEN:
            shifts.update(sign * gained * np.arange(1, 5))
    gap = simulated - written
    tolerance = np.maximum(_MASS_TOLERANCE, 0.005 * written)
    same = np.any([abs(gap - shift) < tolerance for shift in shifts], axis=0)
    # A united atom carries its hydrogens. Beside explicit ones, only carbon does.
    can_unite = (written > HEAVIEST_HYDROGEN) & (written < HEAVIEST_ORGANIC)
    if (simulated < HEAVIEST_HYDROGEN).any():
        can_unite &= abs(written - 12) < _MASS_TOLERANCE
    carried = np.clip(np.round(gap / HYDROGEN), 0, 4)
    same |= can_unite & (abs(gap - carried * HYDROGEN) < 0.1)
    return np.asarray(same | (np.maximum(written, simulated) < HEAVIEST_HYDROGEN))


def name_by_mass(graph: "nx.Graph", masses: list[float]) -> None:
    """Give each node its `element`, that element's `mass`, and `is_hydrogen`."""
    # Rigid water may have a bond between its hydrogens. Beads in reduced units are all light.
    is_atomistic = max(masses) > HEAVIEST_HYDROGEN
    light = {k for k in graph if is_atomistic and masses[k] < HEAVIEST_HYDROGEN}
    hydrogens = {k for k in light if graph.degree[k] <= 2}
    known: dict[float, str] = {}
    for k, node in graph.nodes.items():
        given_away = sum(masses[other] - HYDROGEN for other in graph[k] if other in hydrogens)
        readings = (round(masses[k] + given_away, 3), masses[k])  # repartitioned, or deuterated
        for mass in readings:
            if mass not in known:
                known[mass] = (is_atomistic and element_of_mass(mass)) or ""
        element = "H" if k in hydrogens else known[readings[0]] or known[readings[1]]
        mass = element_masses().get(element, masses[k])
        node.update(element=element, mass=mass, is_hydrogen=k in hydrogens)


def check_masses(
    elements: Sequence[str], types: np.ndarray, masses: np.ndarray, standard: Mapping[str, float]
) -> Iterator[str]:
    """Refuse a type with another element's mass; yield one whose mass is only unusual.

    types, masses: the pairs that occur, with masses in g/mol. standard: each element's mass.
    """
    symbols = [elements[int(kind) - 1] for kind in types]
    is_hydrogen = np.array([symbol == "H" for symbol in symbols])
    # Repartitioning takes what each hydrogen gains from the atom that holds it.
    gain = masses[is_hydrogen].max(initial=0) - HYDROGEN
    given_away = np.arange(5) * (gain if 0.1 < gain < HEAVIEST_HYDROGEN - HYDROGEN else 0)
    # Masses leave free energies as they are, so some scripts give all atoms the same.
    are_arbitrary = np.ptp(masses) == 0 and (len(set(symbols)) > 1 or masses[0] == 1)
    doubts = {}
    for kind, symbol, mass in zip(types, symbols, masses, strict=True):
        own = standard.get(symbol, mass)  # ASE's X may have any
        # The last dalton below the limit is rare enough to be worth a word.
        is_heavy_hydrogen = symbol == "H" and own < mass < HEAVIEST_HYDROGEN - 1
        is_repartitioned = abs(own - given_away - mass).min() < _SAME_WEIGHT
        if is_heavy_hydrogen or is_repartitioned:
            continue
        nearest = min(standard, key=lambda other: abs(standard[other] - mass))
        is_anothers = abs(standard[nearest] - mass) < _SAME_WEIGHT and not are_arbitrary
        problem = (
            f"potential: elements: type {kind:.0f} is given as {symbol}, of mass {own:.2f}, but "
            f"LAMMPS has {mass:g}"
        )
        if is_anothers:
            problem += f", that of {nearest}"
            problem += "; list the elements in the order of the types, or mend the mass"
            if abs(mass - own) > _ROUNDING:  # cobalt and nickel differ by less
                raise InputError(problem)
        if is_anothers or abs(mass - own) > _ISOTOPES:
            doubts[kind] = problem
    yield from list(doubts.values())[:1]
