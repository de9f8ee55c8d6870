"""Chemical elements, and telling one from a mass or a type label."""

from functools import cache

from ..errors import InputError, abridged


@cache
def element_masses() -> dict[str, float]:
    """In dalton, by symbol."""
    from MDAnalysis.guesser.tables import masses

    return {symbol.capitalize(): mass for symbol, mass in masses.items() if mass}


def element_symbol(word: object) -> str:
    """In its usual letter case."""
    symbol = str(word).strip().capitalize()
    if symbol not in element_masses():
        raise InputError(f"expected an element's symbol, such as Cl, found {abridged(repr(word))}")
    return symbol


def element_of_mass(mass: float) -> str | None:
    """The one element that has this mass, to the digits given; None if that is in doubt."""
    rounding = next((0.5 / 10**n for n in range(3) if abs(mass - round(mass, n)) < 1e-5), 0.0)
    # Wide enough for old tables of atomic weights, but CH2 (14.027) is not N (14.007).
    fits = [
        symbol
        for symbol, standard in element_masses().items()
        if standard % 1  # a whole number marks an element with no standard weight, as Po beside Bi
        and abs(mass - standard) <= rounding + max(6e-4 * standard, 0.002)
    ]
    return fits[0] if len(fits) == 1 else None


def element_of_label(label: str, mass: float | None) -> str | None:
    """The element that a type label names, unless the mass makes Os a kind of oxygen."""
    known = element_masses()
    if label not in known:
        return None
    if mass is not None and abs(mass - known.get(label[0], -1e9)) < abs(mass - known[label]):
        return None
    return label
