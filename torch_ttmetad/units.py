"""Units, measured in PLUMED's: kJ/mol, nm, ps and radians."""

import math
from dataclasses import dataclass

from .errors import InputError, suggest

BOLTZMANN = 0.00831446261815324  # kJ/mol/K
REDUCED = "reduced"

SIZES = {
    "energy": {"kJ/mol": 1.0, "kcal/mol": 4.184, "eV": 96.48533212331, "hartree": 2625.4996394799},
    "length": {"nm": 1.0, "angstrom": 0.1, "bohr": 0.0529177210903},
    "angle": {"rad": 1.0, "deg": math.pi / 180},
}
SIZES["volume"] = {f"{name}^3": size**3 for name, size in SIZES["length"].items()}
_SPELLINGS = {
    "a": "angstrom",
    "å": "angstrom",
    "ang": "angstrom",
    "angstroms": "angstrom",
    "ångström": "angstrom",
    "degree": "deg",
    "degrees": "deg",
    "°": "deg",
    "radian": "rad",
    "radians": "rad",
}


def unit_name(word: str, quantity: str) -> str:
    """The standard spelling of a unit of energy, length or angle."""
    typed = "".join(word.split()).lower()
    for name in SIZES[quantity]:
        if name.lower() == _SPELLINGS.get(typed, typed):
            return name
    raise InputError(f"'{word}' is not a unit of {quantity}; {suggest(word, SIZES[quantity])}")


@dataclass(frozen=True)
class Units:
    """What a bias counts in. None is a unit that the caller has not named."""

    energy: str | None = None
    length: str | None = None

    def __post_init__(self) -> None:
        for quantity in ("energy", "length"):
            word = getattr(self, quantity)
            if word not in (None, REDUCED):
                object.__setattr__(self, quantity, unit_name(str(word), quantity))

    def name(self, quantity: str) -> str | None:
        if quantity == "volume":
            return f"{self.length}^3" if self.is_physical("length") else self.length
        return {"energy": self.energy, "length": self.length, "angle": "rad"}.get(quantity)

    def or_else(self, other: "Units") -> "Units":
        return Units(self.energy or other.energy, self.length or other.length)

    def is_physical(self, quantity: str) -> bool:
        return self.name(quantity) not in (None, REDUCED)

    def to_plumed(self, quantity: str) -> float:
        """The factor into PLUMED's unit; 1 for reduced, unnamed and dimensionless values."""
        return SIZES[quantity][str(self.name(quantity))] if self.is_physical(quantity) else 1.0

    def boltzmann(self) -> float:
        """Boltzmann's constant in the unit of energy, per K."""
        return BOLTZMANN / self.to_plumed("energy")

    def kelvin(self, kT: float) -> float:
        """The temperature of a kT that is given in the unit of energy."""
        return kT * self.to_plumed("energy") / BOLTZMANN

    def from_angstrom(self) -> float:
        """The factor for lengths that MDAnalysis has read; it leaves reduced ones as they are."""
        return 0.1 / self.to_plumed("length") if self.is_physical("length") else 1.0

    def factor(self, quantity: str, target: "Units") -> float:
        """The factor from these units into `target`; refuses where it cannot be known."""
        if self.name(quantity) == target.name(quantity):
            return 1.0
        if not (self.is_physical(quantity) and target.is_physical(quantity)):
            raise InputError(
                f"cannot convert {quantity} from {self.name(quantity) or 'an unnamed unit'} to "
                f"{target.name(quantity) or 'an unnamed unit'}: expected both to be one of "
                f"{', '.join(SIZES[quantity])} (in Python, give {quantity}_unit)"
            )
        return self.to_plumed(quantity) / target.to_plumed(quantity)


PLUMED_UNITS = Units("kJ/mol", "nm")
