"""Compiled: cvs/coordination.py.

The value is share * sum(s(r / r0) - at_cutoff) over pairs, with s(x) = (1 - x^n) / (1 - x^m).
`cv.data` is a COORDINATION record. The first `cv.split` entries are the centres.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from ...cvs.coordination import Coordination
from ..native import cached_c_function, compiled, doubles, fill, record, record_reader
from . import neighbours
from .layout import entry_at
from .neighbours import add_gradient, collect_gradients, gather_bonds, update
from .pair_list import PairList, bond_at, pair_list_at, point_at
from .periodic import minimum_image
from .team import Team, add_up_cv, takes, team_at
from .vectors import ZERO, add_strain, dot, minus, row, scaled

# With y = (r / r0)^step, the switching function is the ratio of two sums 1 + y + y^2 + ...
COORDINATION = record(
    "function pairs team is_within step upper_terms lower_terms", "inverse_square at_cutoff share"
)
_coordination_at = record_reader(COORDINATION)


class CoordinationLayout:
    def __init__(self, cv: Coordination) -> None:
        self.record, self.team = np.zeros(1, COORDINATION), Team()
        self.n_summed = 3 * len(cv.atom_indices)
        n, m = cv.power, cv.denominator_power
        step, share = math.gcd(n, m), cv.pair_share() / (1 - cv.switch_at_cutoff)
        fill(self.record, is_within=cv.within, step=step, upper_terms=n // step)
        fill(self.record, lower_terms=m // step, inverse_square=cv.r0**-2)
        fill(self.record, at_cutoff=cv.switch_at_cutoff, share=share, team=self.team.address)
        if cv.cutoff is not None:
            self.pairs = PairList(cv, self.team)
            fill(self.record, function=_listed_kernel().address, pairs=self.pairs.address)


@compiled
def _geometric_sum(ratio: float, terms: int) -> tuple[float, float]:
    total, slope = 1.0, 0.0
    while terms > 1:
        total, slope, terms = 1 + ratio * total, total + ratio * slope, terms - 1
    return total, slope


@compiled
def _switch(square: float, step: int, upper_terms: int, lower_terms: int) -> tuple[float, float]:
    """The switching function of x, and its slope divided by x, from the square of x."""
    lower_power = 1.0  # x^(step - 2)
    if step & 1:
        square = max(square, 1e-30)
        lower_power = math.sqrt(square) if step > 1 else 1 / math.sqrt(square)
    factor, exponent = square, (step - 2) >> 1
    while exponent > 0:
        if exponent & 1:
            lower_power *= factor
        factor, exponent = factor * factor, exponent >> 1
    y = lower_power * square
    if lower_terms == 2:
        value = 1 / (1 + y)
        return value, -step * lower_power * value * value
    upper, upper_slope = _geometric_sum(y, upper_terms)
    lower, lower_slope = _geometric_sum(y, lower_terms)
    value = upper / lower
    return value, step * lower_power * (upper_slope - value * lower_slope) / lower


@compiled
def _all_pairs(plan: Any, cv: Any, own: Any, strain: Any) -> float:
    positions = doubles(plan.positions)
    for k in range(cv.first, cv.last):
        entry = entry_at(plan.entries, k)
        entry.gx, entry.gy, entry.gz = ZERO
    value, split, team = 0.0, cv.first + cv.split, team_at(own.team, 0)
    for i in range(cv.first, split):
        if not takes(team, i):
            continue
        one = entry_at(plan.entries, i)
        first, last = (i + 1, split) if own.is_within else (split, cv.last)
        for j in range(first, last):
            other = entry_at(plan.entries, j)
            if one.slot == other.slot:
                continue
            link = minimum_image(plan, minus(row(positions, one.slot), row(positions, other.slot)))
            square = dot(link, link) * own.inverse_square
            contact, slope = _switch(square, own.step, own.upper_terms, own.lower_terms)
            value += contact
            pull = scaled(own.share * own.inverse_square * slope, link)
            add_gradient(one, pull)
            add_gradient(other, minus(ZERO, pull))
            add_strain(strain, link, pull)
    entries = plan.entries + cv.first * neighbours.ENTRY_BYTES
    return add_up_cv(team, own.share * value, strain, entries, cv.last - cv.first)


@compiled
def _listed_pairs(own: Any, pairs: Any) -> float:
    step, upper_terms, lower_terms = own.step, own.upper_terms, own.lower_terms
    inverse_square, stiffness = own.inverse_square, own.share * own.inverse_square
    points, bonds, value = pairs.points, pairs.bonds, 0.0
    for index in range(pairs.n_centres):
        count, contacts, on_centre = gather_bonds(pairs, index), 0.0, ZERO
        for k in range(count):
            bond = bond_at(bonds, k)
            contact, slope = _switch(bond.square * inverse_square, step, upper_terms, lower_terms)
            pull = scaled(stiffness * slope, (bond.x, bond.y, bond.z))
            add_gradient(point_at(points, bond.partner), pull)
            contacts, on_centre = contacts + contact, minus(on_centre, pull)
        add_gradient(point_at(points, index), on_centre)
        value += contacts - count * own.at_cutoff
    return own.share * value


@cache
def _listed_kernel() -> Any:
    def coordination(where: int, entries: int, positions: int, basis: int, strain: Any) -> float:
        own = _coordination_at(where, 0)
        pairs = pair_list_at(own.pairs, 0)
        if not update(pairs, entries, doubles(positions), basis):
            return math.nan
        value = _listed_pairs(own, pairs)
        collect_gradients(pairs, entries, strain)
        return add_up_cv(team_at(own.team, 0), value, strain, entries, pairs.n_entries)

    return cached_c_function(neighbours.SIGNATURE, coordination)


@compiled
def measure(plan: Any, cv: Any, strain: Any) -> float:
    own = _coordination_at(cv.data, 0)
    return neighbours.measure(plan, cv, strain) if own.pairs else _all_pairs(plan, cv, own, strain)
