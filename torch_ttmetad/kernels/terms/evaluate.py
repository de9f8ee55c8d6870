"""Compiled: the bias and its gradient at one point. The modules in bias/ define both."""

import math
from typing import Any

import numpy as np

from ..layout import axis_at, wall_at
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

_TOO_FAR = 21.0  # exp(-21) is under 1e-9
BLOCKS_AT_ONCE = 4  # hills are read this many blocks at a time, so storage must be a multiple
_GROUP = 32  # blocks of hills that are worked on together, and stay in the fastest cache
# Offsets, in float32, into the scratch array; each part has room for a vector per CV or rank.
SCRATCH_PART = 1024


@compiled
def _place(plan: Any) -> bool:
    """Set each axis's `turn`, its place in its period from 0 to 1, and d(turn)/d(value)."""
    values = doubles(plan.values)
    for k in range(plan.n_axes):
        axis, value = axis_at(plan.axes, k), values[k]
        if not math.isfinite(value):
            return False
        axis.stretch = 1 / axis.period
        if value < axis.lower or value > axis.upper:
            edge = axis.lower if value < axis.lower else axis.upper
            bend = math.tanh((value - edge) / axis.margin)
            value = edge + axis.margin * bend
            axis.stretch *= 1 - bend * bend
        turn = (value - axis.origin) / axis.period
        axis.turn = turn - np.floor(turn)
    return True


@compiled
def _blend(weights: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    near = times_plus(weights[0], a, times(weights[1], b))
    return times_plus(weights[2], c, times_plus(weights[3], d, near))


@compiled
def _carry_right(axis: Any, left: Any, right: Any) -> None:
    """right = left @ core. Keeps the core's matrix and left @ d(core) for the way back."""
    place = axis.turn * axis.n_knots
    knot = min(int(place), axis.n_knots - 1)
    t = place - knot
    u = 1 - t
    weights = (
        splat(u * u * u / 6),
        splat(2 / 3 - t * t * (1 - t / 2)),
        splat(2 / 3 - u * u * (1 - u / 2)),
        splat(t * t * t / 6),
    )
    rates = (
        splat(-u * u / 2),
        splat(t * (1.5 * t - 2)),
        splat(u * (2 - 1.5 * u)),
        splat(t * t / 2),
    )
    rank, size = axis.left_rank, axis.right_blocks * axis.left_rank * LANES
    table = singles(axis.tables + 4 * knot * size)
    matrix, slopes = singles(axis.products), singles(axis.slopes)
    for block in range(axis.right_blocks):
        sum_a = sum_b = sum_c = sum_d = splat(0.0)
        for row in range(rank):
            at = (block * rank + row) * LANES
            a, b = load(table, at), load(table, at + size)
            c, d = load(table, at + 2 * size), load(table, at + 3 * size)
            store(matrix, at, _blend(weights, a, b, c, d))
            factor = splat(left[row])
            sum_a, sum_b = times_plus(factor, a, sum_a), times_plus(factor, b, sum_b)
            sum_c, sum_d = times_plus(factor, c, sum_c), times_plus(factor, d, sum_d)
        store(right, block * LANES, _blend(weights, sum_a, sum_b, sum_c, sum_d))
        store(slopes, block * LANES, _blend(rates, sum_a, sum_b, sum_c, sum_d))


@compiled
def _carry_left(axis: Any, right: Any, left: Any) -> float:
    """left = core @ right. Returns the train's slope along this axis, per turn."""
    matrix, slopes = singles(axis.products), singles(axis.slopes)
    rank, blocks = axis.left_rank, axis.right_blocks
    store(left, (rank - 1) // LANES * LANES, splat(0.0))
    for row in range(rank):
        dot = splat(0.0)
        for block in range(blocks):
            entries = load(matrix, (block * rank + row) * LANES)
            dot = times_plus(entries, load(right, block * LANES), dot)
        left[row] = total(dot)
    dot = splat(0.0)
    for block in range(blocks):
        dot = times_plus(load(slopes, block * LANES), load(right, block * LANES), dot)
    return total(dot) * axis.n_knots


@compiled
def _train(plan: Any) -> float:
    gradient = doubles(plan.gradients)
    this, other = singles(plan.scratches), singles(plan.scratches + 4 * SCRATCH_PART)
    this[0] = 1.0
    for k in range(plan.n_axes):
        _carry_right(axis_at(plan.axes, k), this, other)
        this, other = other, this
    energy = float(this[0])
    store(this, 0, splat(0.0))
    this[0] = 1.0
    for k in range(plan.n_axes - 1, -1, -1):
        gradient[k] = _carry_left(axis_at(plan.axes, k), this, other)
        this, other = other, this
    return energy


@compiled
def _plus_square(so_far: Any, turn: Any, centres: Any, sharpness: Any) -> Any:
    offset = wrapped_difference(turn, centres)
    return times_plus(offset, times(offset, sharpness), so_far)


@compiled
def _near_blocks(plan: Any, first: int, turns: Any, sharpness: Any, near: Any) -> int:
    """Fills `near` with the exponents and starts of one group's blocks that reach the point."""
    hills, (exponents, starts) = singles(plan.hills), near
    size, stride = min(_GROUP, plan.n_hill_blocks - first), (plan.n_axes + 1) * LANES
    for j in range(0, size, BLOCKS_AT_ONCE):
        start = (first + j) * stride
        a = b = c = d = splat(0.0)
        for at in range(0, plan.n_axes * LANES, LANES):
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
def _hills(plan: Any) -> float:
    """Pending hills lie in blocks of (D + 1, lanes): centres in turns, then heights."""
    count, hills = plan.n_axes, singles(plan.hills)
    turns, sharpness = singles(plan.scratches), singles(plan.scratches + 4 * SCRATCH_PART)
    pulls = singles(plan.scratches + 8 * SCRATCH_PART)
    terms = singles(plan.scratches + 12 * SCRATCH_PART)
    starts = longs(plan.scratches + 14 * SCRATCH_PART)
    for k in range(count):
        axis = axis_at(plan.axes, k)
        store(turns, k * LANES, splat(axis.turn))
        store(sharpness, k * LANES, splat(axis.sharpness))
        store(pulls, k * LANES, splat(0.0))
    energy = splat(0.0)
    for first in range(0, plan.n_hill_blocks, _GROUP):
        found = _near_blocks(plan, first, turns, sharpness, (terms, starts))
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
    gradient = doubles(plan.gradients)
    for k in range(count):
        gradient[k] -= 2 * axis_at(plan.axes, k).sharpness * total(load(pulls, k * LANES))
    return float(total(energy))


@compiled
def _wide_hills(plan: Any) -> float:
    """As `_hills`, for hills so wide that their periodic images count."""
    count, hills = plan.n_axes, singles(plan.hills)
    rates, gradient = doubles(plan.scratches), doubles(plan.gradients)
    energy = 0.0
    for hill in range(plan.n_hill_blocks * LANES):
        start = hill // LANES * (count + 1) * LANES + hill % LANES
        height = float(hills[start + count * LANES])
        for k in range(count):
            axis = axis_at(plan.axes, k)
            offset = axis.turn - hills[start + k * LANES]
            offset -= np.rint(offset)
            shape, slope = 1e-300, 0.0
            for image in range(-plan.n_images, plan.n_images + 1):
                term = math.exp(-axis.sharpness * (offset + image) ** 2)
                shape += term
                slope -= 2 * axis.sharpness * (offset + image) * term
            height *= shape
            rates[k] = slope / shape
        energy += height
        for k in range(count):
            gradient[k] += height * rates[k]
    return energy


@compiled
def _parallel(plan: Any) -> float:
    slopes, gradient = doubles(plan.scratches), doubles(plan.gradients)
    lowest = math.inf
    for k in range(plan.n_axes):
        axis = axis_at(plan.axes, k)
        series = doubles(axis.harmonics)
        step_cos, step_sin = math.cos(2 * math.pi * axis.turn), math.sin(2 * math.pi * axis.turn)
        cos, sin, value, slope = 1.0, 0.0, series[0], 0.0
        for j in range(1, axis.n_harmonics + 1):
            cos, sin = cos * step_cos - sin * step_sin, sin * step_cos + cos * step_sin
            value += series[2 * j - 1] * cos + series[2 * j] * sin
            slope += j * (series[2 * j] * cos - series[2 * j - 1] * sin)
        axis.share, slopes[k] = value, 2 * math.pi * slope
        lowest = min(lowest, value)
    norm = 0.0
    for k in range(plan.n_axes):
        axis = axis_at(plan.axes, k)
        axis.share = math.exp((lowest - axis.share) / plan.kT)
        norm += axis.share
    for k in range(plan.n_axes):
        gradient[k] += axis_at(plan.axes, k).share / norm * slopes[k]
    return lowest - plan.kT * math.log(norm / plan.n_axes)


@compiled
def _walls(plan: Any) -> float:
    values, gradient = doubles(plan.values), doubles(plan.gradients)
    energy = 0.0
    for k in range(plan.n_walls):
        wall = wall_at(plan.walls, k)
        value = values[wall.column]
        if wall.period > 0:
            value -= wall.period * np.rint((value - wall.middle) / wall.period)
        excess = value - min(max(value, wall.lower), wall.upper)
        energy += wall.kappa * excess * excess
        gradient[wall.column] += 2 * wall.kappa * excess
    return energy


@compiled
def evaluate_bias(plan: Any) -> None:
    """values -> bias, energy (which adds the walls) and gradients."""
    gradient = doubles(plan.gradients)
    for k in range(plan.n_cvs):
        gradient[k] = 0.0
    if not _place(plan):
        plan.bias = plan.energy = math.nan
        return
    bias = _train(plan)
    bias += _wide_hills(plan) if plan.n_images else _hills(plan)
    if plan.has_parallel:
        bias += _parallel(plan)
    for k in range(plan.n_axes):
        gradient[k] *= axis_at(plan.axes, k).stretch
    plan.bias = bias
    plan.energy = bias + _walls(plan)
