"""Compiled: a tensor train and its gradient, from spline tables of its cores."""

from typing import Any

from ..native import LANES, compiled, doubles, load, singles, splat, store, times, times_plus, total
from .layout import SCRATCH_PART, core_at


@compiled
def _blend(weights: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    near = times_plus(weights[0], a, times(weights[1], b))
    return times_plus(weights[2], c, times_plus(weights[3], d, near))


@compiled
def _carry_right(core: Any, left: Any, right: Any) -> None:
    """right = left @ core. Keeps the core's matrix and left @ d(core) for the way back."""
    place = core.turn * core.n_knots
    knot = min(int(place), core.n_knots - 1)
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
    rank, size = core.left_rank, core.right_packs * core.left_rank * LANES
    table = singles(core.tables + 4 * knot * size)
    matrix, slopes = singles(core.products), singles(core.slopes)
    for pack in range(core.right_packs):
        sum_a = sum_b = sum_c = sum_d = splat(0.0)
        for row in range(rank):
            at = (pack * rank + row) * LANES
            a, b = load(table, at), load(table, at + size)
            c, d = load(table, at + 2 * size), load(table, at + 3 * size)
            store(matrix, at, _blend(weights, a, b, c, d))
            factor = splat(left[row])
            sum_a, sum_b = times_plus(factor, a, sum_a), times_plus(factor, b, sum_b)
            sum_c, sum_d = times_plus(factor, c, sum_c), times_plus(factor, d, sum_d)
        store(right, pack * LANES, _blend(weights, sum_a, sum_b, sum_c, sum_d))
        store(slopes, pack * LANES, _blend(rates, sum_a, sum_b, sum_c, sum_d))


@compiled
def _carry_left(core: Any, right: Any, left: Any) -> float:
    """left = core @ right. Returns the train's slope along this CV, per turn."""
    matrix, slopes = singles(core.products), singles(core.slopes)
    rank, packs = core.left_rank, core.right_packs
    store(left, (rank - 1) // LANES * LANES, splat(0.0))
    for row in range(rank):
        dot = splat(0.0)
        for pack in range(packs):
            entries = load(matrix, (pack * rank + row) * LANES)
            dot = times_plus(entries, load(right, pack * LANES), dot)
        left[row] = total(dot)
    dot = splat(0.0)
    for pack in range(packs):
        dot = times_plus(load(slopes, pack * LANES), load(right, pack * LANES), dot)
    return total(dot) * core.n_knots


@compiled
def evaluate_train(train: Any) -> float:
    gradient = doubles(train.slopes)
    this, other = singles(train.scratches), singles(train.scratches + 4 * SCRATCH_PART)
    this[0] = 1.0
    for k in range(train.n_cores):
        _carry_right(core_at(train.cores, k), this, other)
        this, other = other, this
    energy = float(this[0])
    store(this, 0, splat(0.0))
    this[0] = 1.0
    for k in range(train.n_cores - 1, -1, -1):
        gradient[k] = _carry_left(core_at(train.cores, k), this, other)
        this, other = other, this
    return energy
