"""Units, measured in PLUMED's: kJ/mol, nm, ps and radians. Also the reader of typed quantities."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from .errors import InputError, real_number, suggest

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
_BASES = ("energy", "length", "angle")
_POWERS = {"volume": {"length": 3}, **{base: {base: 1} for base in _BASES}}
# Word processors type these for a minus, a product and a degree.
_PLAIN = str.maketrans(
    dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-")
    | dict.fromkeys("\u00b7\u00d7\u22c5", "*")
    | dict.fromkeys("\u00ba\u02da", "°")
)
_DECIMAL = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_AMOUNT = re.compile(
    rf"(?P<sign>[-+]?)\s*(?:(?P<inf>inf(?:inity)?$)|(?P<number>{_DECIMAL})?\s*\*?\s*"
    rf"(?P<pi>(?:pi|π)(?![a-z])(?:\s*/\s*(?P<divisor>[1-9]\d*\.?\d*))?)?)\s*(?P<unit>.*)",
    re.IGNORECASE | re.DOTALL,
)
_FACTOR = re.compile(r"\s*([*/]?)\s*(?:\(([^()]+)\)|([^\W\d]+|°))(?:\s*\^\s*)?(-?\d)?")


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

    def temperature_text(self, kT: float) -> str:
        """Such as "300 K", or "kT = 1.5" if the energy unit is reduced or has no name."""
        return f"{self.kelvin(kT):.4g} K" if self.is_physical("energy") else f"kT = {kT:.4g}"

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


def split_quantity(text: str) -> tuple[float, str]:
    """The number and the unit of text such as "15 deg" or "-pi/2". Multiples of pi have no unit."""
    marked = re.sub("[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+", r"^\g<0>", text.translate(_PLAIN))  # or 10² would be 102
    plain = unicodedata.normalize("NFKC", marked).translate(_PLAIN)
    parts = _AMOUNT.fullmatch(plain.strip())
    if (
        parts is None
        or not (parts["number"] or parts["pi"] or parts["inf"])
        or parts["unit"].startswith(tuple(",.0123456789"))
    ):
        raise InputError(
            f"expected a number with a decimal point, and perhaps a unit, found {text!r}"
        )
    number = float(parts["sign"] + (parts["inf"] or parts["number"] or "1"))
    if parts["pi"]:
        number *= math.pi / float(parts["divisor"] or 1)
    return number, parts["unit"]


def _factors(unit: str) -> Counter[str]:
    """The power of each word in a unit such as "kJ/(mol nm^2)"; empty if it is malformed."""
    powers, rest = Counter[str](), unit.replace("**", "^")
    while rest.strip():
        if not (factor := _FACTOR.match(rest)):
            return Counter()
        operator, group, word, exponent = factor.groups()
        power = int(exponent or 1) * (-1 if operator == "/" else 1)
        for name, inner in (_factors(group) if group else {word.lower(): 1}).items():
            powers[_SPELLINGS.get(name, name)] += power * inner
        rest = rest[factor.end() :]
    for energy in ("kj", "kcal"):
        if power := powers.pop(energy, 0):
            powers.update({f"{energy}/mol": power, "mol": power})
    return Counter({name: power for name, power in powers.items() if power})


def read_quantity(value: object, quantity: str, units: Units, per: str | None = None) -> float:
    """What a user typed, as a number in `units`. A bare number is in them already.

    `quantity` is "energy", "length", "angle", "volume", "temperature" or "number". An energy may be
    `per` the square of another quantity, as a wall's kappa is; a plain energy then means per
    square of the unit that `units` has.
    """
    if not isinstance(value, str):
        return real_number(value, "the value")
    number, unit = split_quantity(value)
    if not unit or (quantity == "temperature" and unit.lower() in ("k", "kelvin")):
        return number
    if quantity not in _POWERS:
        expected = "a number in K" if quantity == "temperature" else "a number"
        raise InputError(f"expected {expected}, found {value!r}")

    known = {name.lower(): (base, size) for base in _BASES for name, size in SIZES[base].items()}
    found, scale = Counter[str](), 1.0
    for name, power in _factors(unit).items():
        base, size = known.get(name, ("unknown", 1.0))
        found[base] += power
        scale *= (size / units.to_plumed(base)) ** power
    stiffness = {base: -2 * power for base, power in _POWERS.get(str(per), {}).items()}
    if dict(found) not in (_POWERS[quantity], _POWERS[quantity] | stiffness):
        if per is None:
            scale = SIZES[quantity][unit_name(unit, quantity)] / units.to_plumed(quantity)
            found = Counter(_POWERS[quantity])
        else:
            square = {"length": "/nm^2", "angle": "/rad^2", "volume": "/nm^6"}.get(per, "")
            what = f"per square of the CV's {per}" if square else "alone, as the CV has no unit"
            raise InputError(f"expected an energy {what}, such as 'kJ/mol{square}', found '{unit}'")
    if not all(map(units.is_physical, found)):
        raise InputError(
            f"expected a bare number, as the units are reduced or unnamed, found {value!r}"
        )
    return number * scale


def read_range(ends: Sequence[object], quantity: str, units: Units) -> list[float]:
    """Both ends of a range. A unit on one holds for both, as in "60" to "90 deg"."""
    typed = [split_quantity(end)[1] for end in ends if isinstance(end, str)]
    unit = next(filter(None, typed), "")
    whole = [f"{end} {unit}" if unit and is_bare(end) else end for end in ends]
    return [read_quantity(end, quantity, units) for end in whole]


def is_bare(value: object) -> bool:
    """Whether a valid quantity would mean something else in other units."""
    if not isinstance(value, str):
        return 0 < abs(real_number(value, "the value")) < math.inf
    number, unit = split_quantity(value)
    return not unit and not re.search("pi|π", value, re.IGNORECASE) and is_bare(number)
