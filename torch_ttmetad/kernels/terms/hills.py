"""Compiled: pending hills. Each function adds their gradient to the train's."""

import math
from typing import Any

import numpy as np

from ..native import (
    LANES,
    any_below,
    compiled,
    doubles,
    exp_minus,
    load,
    longs,
    singles,
    splat,
    store,
    times,
    times_plus,
    total,
    wrapped_difference,
)
from .layout import SCRATCH_PART, core_at

_TOO_FAR = 21.0  # exp(-21) is under 1e-9
PACKS_AT_ONCE = 4  # hills are read this many packs at a time, so storage must be a multiple
_GROUP = 32  # packs of hills that are worked on together, and stay in the fastest cache


@compiled
def _plus_square(so_far: Any, turn: Any, centres: Any, sharpness: Any) -> Any:
    offset = wrapped_difference(turn, centres)
    return times_plus(offset, times(offset, sharpness), so_far)


@compiled
def _near_packs(train: Any, first: int, turns: Any, sharpness: Any, near: Any) -> int:
    """Fills `near` with the exponents and starts of one group's packs that reach the point."""
    hills, (exponents, starts) = singles(train.hills), near
    size, stride = min(_GROUP, train.n_hill_packs - first), (train.n_cores + 1) * LANES
    for j in range(0, size, PACKS_AT_ONCE):
        start = (first + j) * stride
        a = b = c = d = splat(0.0)
        for at in range(0, train.n_cores * LANES, LANES):
            turn, sharp = load(turns, at), load(sharpness, at)
            a = _plus_square(a, turn, load(hills, start + at), sharp)
            b = _plus_square(b, turn, load(hills, start + at + stride), sharp)
            c = _plus_square(c, turn, load(hills, start + at + 2 * stride), sharp)
            d = _plus_square(d, turn, load(hills, start + at + 3 * stride), sharp)
        store(exponents, j * LANES, a)
        store(exponents, (j + 1) * LANES, b)
        store(exponents, (j + 2) * LANES, c)
        store(exponents, (j + 3) * LANES, d)
    found = 0
    for j in range(size):  # no branch here: the CPU could not predict it
        exponent = load(exponents, j * LANES)
        store(exponents, found * LANES, exponent)
        starts[found] = (first + j) * stride
        found += any_below(exponent, splat(_TOO_FAR))
    return found


@compiled
def narrow_hills(train: Any) -> float:
    """Pending hills lie in packs of (D + 1, lanes): centres in turns, then heights."""
    count, hills = train.n_cores, singles(train.hills)
    turns, sharpness = singles(train.scratches), singles(train.scratches + 4 * SCRATCH_PART)
    pulls = singles(train.scratches + 8 * SCRATCH_PART)
    terms = singles(train.scratches + 12 * SCRATCH_PART)
    starts = longs(train.scratches + 14 * SCRATCH_PART)
    for k in range(count):
        core = core_at(train.cores, k)
        store(turns, k * LANES, splat(core.turn))
        store(sharpness, k * LANES, splat(core.sharpness))
        store(pulls, k * LANES, splat(0.0))
    energy = splat(0.0)
    for first in range(0, train.n_hill_packs, _GROUP):
        found = _near_packs(train, first, turns, sharpness, (terms, starts))
        for j in range(found):
            term = times(load(hills, starts[j] + count * LANES), exp_minus(load(terms, j * LANES)))
            store(terms, j * LANES, term)
            energy = times_plus(term, splat(1.0), energy)
        for at in range(0, count * LANES, LANES):
            turn, pull = load(turns, at), load(pulls, at)
            for j in range(found):
                offset = wrapped_difference(turn, load(hills, starts[j] + at))
                pull = times_plus(load(terms, j * LANES), offset, pull)
            store(pulls, at, pull)
    gradient = doubles(train.slopes)
    for k in range(count):
        gradient[k] -= 2 * core_at(train.cores, k).sharpness * total(load(pulls, k * LANES))
    return float(total(energy))


@compiled
def wide_hills(train: Any) -> float:
    """As `narrow_hills`, for hills so wide that their periodic images count."""
    count, hills = train.n_cores, singles(train.hills)
    rates, gradient = doubles(train.scratches), doubles(train.slopes)
    energy = 0.0
    for hill in range(train.n_hill_packs * LANES):
        start = hill // LANES * (count + 1) * LANES + hill % LANES
        height = float(hills[start + count * LANES])
        for k in range(count):
            core = core_at(train.cores, k)
            offset = core.turn - hills[start + k * LANES]
            offset -= np.rint(offset)
            shape, slope = 1e-300, 0.0
            for image in range(-train.n_images, train.n_images + 1):
                term = math.exp(-core.sharpness * (offset + image) ** 2)
                shape += term
                slope -= 2 * core.sharpness * (offset + image) * term
            height *= shape
            rates[k] = slope / shape
        energy += height
        for k in range(count):
            gradient[k] += height * rates[k]
    return energy
