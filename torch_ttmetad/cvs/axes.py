"""The values of a CV: their names, bounds and periods."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..errors import InputError, real_number

LENGTH_POWERS = {"number": 0, "length": 1, "angle": 0, "volume": 3}
QUANTITIES = tuple(LENGTH_POWERS)
Bounds = Sequence[float] | None
_COLUMN_NAMES = ("time", "height", "biasf", "clock", "walker")
_COLUMN_PREFIXES = ("sigma_", "ttmetad.")


@dataclass(frozen=True)
class Axis:
    """One value of a CV. `quantity` is "angle", "length", "volume" or "number"."""

    name: str
    lower: float
    upper: float
    periodic: bool
    quantity: str

    @property
    def span(self) -> float:
        return self.upper - self.lower

    @property
    def wrapping(self) -> tuple[float, float]:
        """The midpoint and the period, for `wrapped`; zeros if the CV is not periodic."""
        return ((self.lower + self.upper) / 2, self.span) if self.periodic else (0.0, 0.0)

    def shortest(self, difference: Any) -> Any:
        """A difference of values, the short way round if the CV is periodic."""
        half = self.span / 2
        return (difference + half) % self.span - half if self.periodic else difference


Axis.__module__ = f"{__package__}.base"  # where stored modules look for it


def wrapped(values: Tensor, midpoint: float, period: float) -> Tensor:
    """Into the period around `midpoint`, unless that period is 0."""
    if period == 0:
        return values
    return values - period * ((values.detach() - midpoint) / period).round()


def make_axis(name: str, bounds: Bounds, periodic: bool = False, quantity: str = "number") -> Axis:
    if "\ufffd" in str(name):
        raise InputError(f"name: {name!r} has bytes that are not UTF-8; save the file as UTF-8")
    if not isinstance(name, str) or name.split() != [name] or not name.isprintable() or "#" in name:
        raise InputError(f"name: expected text without spaces or '#', found {name!r}")
    if name in _COLUMN_NAMES or name.startswith(_COLUMN_PREFIXES):
        raise InputError(f"name: '{name}' clashes with a column of HILLS or COLVAR; choose another")
    if not isinstance(periodic, bool):
        raise InputError(f"CV '{name}': periodic: expected true or false, found {periodic!r}")
    if quantity not in QUANTITIES:
        raise InputError(
            f"CV '{name}': quantity: expected number, length, angle or volume, found {quantity!r}"
        )
    if bounds is None:
        if periodic:
            raise InputError(f"CV '{name}': a periodic CV needs bounds")
        return Axis(name, -math.inf, math.inf, False, quantity)
    label = f"CV '{name}': bounds"
    pair = [real_number(bound, label) for bound in bounds] if isinstance(bounds, Iterable) else []
    if len(pair) != 2 or not -math.inf < pair[0] < pair[1] < math.inf:
        raise InputError(f"{label}: expected two finite numbers, the lower first, found {bounds!r}")
    return Axis(name, pair[0], pair[1], periodic, quantity)


def make_axes(name: Any, bounds: Any, periodic: Any, quantity: str = "number") -> list[Axis]:
    """For one name or a list; `bounds` and `periodic` hold for all, or are lists too."""
    names = list(name) if isinstance(name, Iterable) and not isinstance(name, str) else [name]
    nested = isinstance(bounds, Iterable) and all(isinstance(b, Iterable) for b in bounds)
    all_bounds = list(bounds) if nested else [bounds] * len(names)
    flags = list(periodic) if isinstance(periodic, list | tuple) else [periodic] * len(names)
    if not names or not len(names) == len(all_bounds) == len(flags):
        raise InputError(
            f"CV {name!r}: expected bounds and periodic for each of {len(names)} names, "
            f"found {len(all_bounds)} and {len(flags)}"
        )
    return [make_axis(*parts, quantity) for parts in zip(names, all_bounds, flags, strict=True)]
