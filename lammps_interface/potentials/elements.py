"""The elements that a calculator is told, held against LAMMPS's types and masses."""

from collections.abc import Iterator, Sequence

import numpy as np

from torch_ttmetad.errors import InputError

_HEAVIEST_HYDROGEN = 4.1  # as made heavy for a longer time step
_ROUNDING = 0.5  # of a mass to a whole number
_ISOTOPES = 2.1
_SAME_WEIGHT = 0.06


def check_element_count(elements: Sequence[str], type_count: int) -> None:
    if len(elements) != type_count:
        raise InputError(
            f"potential: elements: expected {type_count}, one for each of LAMMPS's atom types in "
            f"their order, found {len(elements)}: {', '.join(elements)}"
        )


def check_masses(elements: Sequence[str], types: np.ndarray, masses: np.ndarray) -> Iterator[str]:
    """Refuse a type with another element's mass; yield one whose mass is only unusual.

    types, masses: the pairs that occur, with masses in g/mol.
    """
    from ase.data import atomic_masses, atomic_numbers, chemical_symbols

    symbols = [elements[int(kind) - 1] for kind in types]
    is_hydrogen = np.array([symbol == "H" for symbol in symbols])
    # Repartitioning takes what each hydrogen gains from the atom that holds it.
    gain = masses[is_hydrogen].max(initial=0) - atomic_masses[1]
    given_away = np.arange(5) * (gain if 0.1 < gain < _HEAVIEST_HYDROGEN else 0)
    # Masses leave free energies as they are, so some scripts give all atoms the same.
    are_arbitrary = np.ptp(masses) == 0 and (len(set(symbols)) > 1 or masses[0] == 1)
    doubts = {}
    for kind, symbol, mass in zip(types, symbols, masses, strict=True):
        own = atomic_masses[atomic_numbers[symbol]]
        is_heavy_hydrogen = symbol == "H" and own < mass < _HEAVIEST_HYDROGEN
        is_repartitioned = abs(own - given_away - mass).min() < _SAME_WEIGHT
        if symbol == "X" or is_heavy_hydrogen or is_repartitioned:
            continue
        gaps = abs(atomic_masses[1:] - mass)
        is_anothers = gaps.min() < _SAME_WEIGHT and not are_arbitrary
        problem = (
            f"potential: elements: type {kind:.0f} is given as {symbol}, of mass {own:.2f}, but "
            f"LAMMPS has {mass:g}"
        )
        if is_anothers:
            problem += f", that of {chemical_symbols[gaps.argmin() + 1]}"
            problem += "; list the elements in the order of the types, or mend the mass"
            if abs(mass - own) > _ROUNDING:  # cobalt and nickel differ by less
                raise InputError(problem)
        if is_anothers or abs(mass - own) > _ISOTOPES:
            doubts[kind] = problem
    yield from list(doubts.values())[:1]
