"""Compiled: cvs/steinhardt.py.

A tally is the number of an atom's bonds, or of all, then the real and imaginary part of each
harmonic summed over them. A first pass over the bonds fills the tallies. They are then replaced
by the value's derivatives in them, from which a second pass gives each bond's gradient.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from ...cvs.steinhardt import Steinhardt, harmonic_coefficients
from ..native import cached_c_function, compiled, doubles, fill, record, record_reader
from .neighbours import SIGNATURE, add_gradient, collect_gradients, gather_bonds, update
from .pair_list import PairList, bond_at, pair_list_at, point_at
from .team import Team, add_up, add_up_cv, team_at
from .vectors import ZERO, Vector, dot, minus, plus, scaled

STEINHARDT = record("function pairs degree coefficients tallies n_tallies", "inner fade_width")
_steinhardt_at = record_reader(STEINHARDT)


class SteinhardtLayout:
    def __init__(self, cv: Steinhardt) -> None:
        self.record, self.team = np.zeros(1, STEINHARDT), Team()
        self.pairs = PairList(cv, self.team)
        count = cv.split if cv.average == "atoms" else 1
        self._arrays = {
            "coefficients": harmonic_coefficients(cv.degree),
            # One more stays empty, for neighbours that are not centres.
            "tallies": np.zeros((count + 1, 2 * cv.degree + 3)),
        }
        self.n_summed = max(3 * len(cv.atom_indices), self._arrays["tallies"].size)
        fill(self.record, function=_kernel().address, pairs=self.pairs.address, **self._arrays)
        fill(self.record, degree=cv.degree, n_tallies=count)
        fill(self.record, inner=cv.inner_cutoff, fade_width=cv.fade_width)


@compiled
def _tally(own: Any, index: int) -> Any:
    return doubles(own.tallies + 8 * index * (2 * own.degree + 3))


@compiled
def _tally_at(own: Any, point: Any) -> Any:
    return _tally(own, point.entry if own.n_tallies > 1 else 0)


@compiled
def _share(own: Any, length: float) -> tuple[float, float]:
    """How much a bond counts, and the slope of that."""
    faded = max(0.0, length - own.inner) / own.fade_width
    return (1 - faded) * (1 - faded) * (1 + 2 * faded), 6 * faded * (faded - 1) / own.fade_width


@compiled
def _polar(coefficients: Any, degree: int, m: int, z: float) -> tuple[float, float]:
    """Harmonic m's polynomial in z, which has only even or only odd powers, and its slope."""
    value = slope = 0.0
    power, square = degree - m, z * z
    while power >= 0:
        slope = slope * square + value
        value = value * square + coefficients[m * (degree + 1) + power]
        power -= 2
    return (z * value, value + 2 * square * slope) if m & 1 else (value, 2 * z * slope)


@compiled
def _count_bond(own: Any, bond: Any, one: Any, other: Any, is_mutual: bool) -> None:
    length, degree, coefficients = math.sqrt(bond.square), own.degree, doubles(own.coefficients)
    x, y, z = scaled(1 / length, (bond.x, bond.y, bond.z))
    real, imaginary = _share(own, length)[0], 0.0
    one[0] += real
    if is_mutual:
        other[0] += real
    for m in range(degree + 1):
        polar = _polar(coefficients, degree, m, z)[0]
        one[2 * m + 1] += polar * real
        one[2 * m + 2] += polar * imaginary
        if is_mutual:  # an even harmonic is the same from both ends
            other[2 * m + 1] += polar * real
            other[2 * m + 2] += polar * imaginary
        real, imaginary = real * x - imaginary * y, real * y + imaginary * x


@compiled
def _differentiate_tallies(own: Any) -> float:
    """Returns the value."""
    value, width = 0.0, 2 * own.degree + 3
    for index in range(own.n_tallies):
        tally, square = _tally(own, index), 0.0
        for k in range(1, width):
            square += tally[k] * tally[k]
        count, norm = tally[0], math.sqrt(1e-24 if square < 1e-24 else square)
        divisor = (1 + count * count) / 2 if count < 1 else count
        order = norm / (divisor * own.n_tallies)
        tally[0] = -order * min(count, 1.0) / divisor
        for k in range(1, width):
            tally[k] *= 0.0 if square < 1e-24 else order / square
        value += order
    return value


@compiled
def _bond_gradient(own: Any, bond: Any, one: Any, other: Any) -> Vector:
    length, degree, coefficients = math.sqrt(bond.square), own.degree, doubles(own.coefficients)
    x, y, z = direction = scaled(1 / length, (bond.x, bond.y, bond.z))
    by_share, by_x, by_y, by_z = one[0] + other[0], 0.0, 0.0, 0.0
    real, imaginary, last_real, last_imaginary = 1.0, 0.0, 0.0, 0.0
    for m in range(degree + 1):
        polar, polar_slope = _polar(coefficients, degree, m, z)
        by_real, by_imaginary = one[2 * m + 1] + other[2 * m + 1], one[2 * m + 2] + other[2 * m + 2]
        overlap = by_real * real + by_imaginary * imaginary
        by_share += polar * overlap
        by_x += m * polar * (by_real * last_real + by_imaginary * last_imaginary)
        by_y += m * polar * (by_imaginary * last_real - by_real * last_imaginary)
        by_z += polar_slope * overlap
        last_real, last_imaginary = real, imaginary
        real, imaginary = real * x - imaginary * y, real * y + imaginary * x
    share, share_slope = _share(own, length)
    turning = scaled(share / length, (by_x, by_y, by_z))
    return plus(turning, scaled(by_share * share_slope - dot(turning, direction), direction))


@compiled
def _order(own: Any, pairs: Any) -> float:
    for k in range(own.n_tallies * (2 * own.degree + 3)):
        doubles(own.tallies)[k] = 0.0
    is_mutual, empty = pairs.is_within != 0, _tally(own, own.n_tallies)
    for index in range(pairs.n_centres):
        one = _tally_at(own, point_at(pairs.points, index))
        for k in range(gather_bonds(pairs, index)):
            bond = bond_at(pairs.bonds, k)
            other = _tally_at(own, point_at(pairs.points, bond.partner)) if is_mutual else empty
            _count_bond(own, bond, one, other, is_mutual)
    add_up(team_at(pairs.team, 0), doubles(own.tallies), own.n_tallies * (2 * own.degree + 3))
    value = _differentiate_tallies(own)
    for index in range(pairs.n_centres):
        centre = point_at(pairs.points, index)
        one = _tally_at(own, centre)
        for k in range(gather_bonds(pairs, index)):
            bond = bond_at(pairs.bonds, k)
            partner = point_at(pairs.points, bond.partner)
            pull = _bond_gradient(own, bond, one, _tally_at(own, partner) if is_mutual else empty)
            add_gradient(partner, pull)
            add_gradient(centre, minus(ZERO, pull))
    return value


@cache
def _kernel() -> Any:
    def steinhardt(where: int, entries: int, positions: int, basis: int, strain: Any) -> float:
        own = _steinhardt_at(where, 0)
        pairs = pair_list_at(own.pairs, 0)
        if not update(pairs, entries, doubles(positions), basis):
            return math.nan
        value = _order(own, pairs)
        collect_gradients(pairs, entries, strain)
        add_up_cv(team_at(pairs.team, 0), 0.0, strain, entries, pairs.n_entries)
        return value

    return cached_c_function(SIGNATURE, steinhardt)
