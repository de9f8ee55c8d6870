"""Compiled: the minimum image, and groups made whole. geometry/periodic.py defines them."""

from typing import Any

import numpy as np

from ..native import compiled, doubles
from .layout import BASIS, DUALS, entry_at
from .vectors import Vector, combine, cross, dot, minus, plus, row, scaled, set_row


@compiled
def _along(vector: Vector, onto: Vector) -> float:
    return dot(vector, onto) / max(dot(onto, onto), 1e-300)


@compiled
def _reduced(a: Vector, b: Vector, c: Vector) -> tuple[Vector, Vector, Vector]:
    for _ in range(64):
        if dot(b, b) < dot(a, a):
            a, b = b, a
        if dot(c, c) < dot(b, b):
            b, c = c, b
        if dot(b, b) < dot(a, a):
            a, b = b, a
        b_square, c_square = dot(b, b), dot(c, c)
        b = minus(b, scaled(np.rint(_along(b, a)), a))
        c = minus(c, scaled(np.rint(_along(c, minus(b, scaled(_along(b, a), a)))), b))
        c = near = minus(c, scaled(np.rint(_along(c, a)), a))
        for k in range(9):
            choice = combine((k // 3 - 1.0, k % 3 - 1.0, 1.0), a, b, near)
            if dot(choice, choice) < dot(c, c):
                c = choice
        if dot(b, b) >= (1 - 1e-9) * b_square and dot(c, c) >= (1 - 1e-9) * c_square:
            break
    return a, b, c


@compiled
def duals(a: Vector, b: Vector, c: Vector) -> tuple[Vector, Vector, Vector, float]:
    """The columns of the pseudo-inverse, and the square of the periodic part's volume."""
    first = (dot(a, a) if dot(a, a) > 0 else 1.0, dot(a, b), dot(a, c))
    second = (first[1], dot(b, b) if dot(b, b) > 0 else 1.0, dot(b, c))
    third = (first[2], second[2], dot(c, c) if dot(c, c) > 0 else 1.0)
    square = dot(first, cross(second, third))
    return (
        combine(scaled(1 / square, cross(second, third)), a, b, c),
        combine(scaled(1 / square, cross(third, first)), a, b, c),
        combine(scaled(1 / square, cross(first, second)), a, b, c),
        square,
    )


@compiled
def prepare_box(plan: Any) -> None:
    """Put a reduced basis of the box, and its duals, in the scratch."""
    box, work = doubles(plan.lattices), doubles(plan.scratches)
    a, b, c = row(box, 0), row(box, 1), row(box, 2)
    plan.has_box = dot(a, a) + dot(b, b) + dot(c, c) > 0
    if not plan.has_box:
        return
    plan.is_skewed = dot(a, b) != 0 or dot(a, c) != 0 or dot(b, c) != 0
    if plan.is_skewed:
        a, b, c = _reduced(a, b, c)
        u, v, w, _ = duals(a, b, c)
        # Rounding is exact within half the box's least width.
        plan.sure_square = 0.25 / max(dot(u, u), dot(v, v), dot(w, w))
    else:
        u = scaled(1 / max(dot(a, a), 1e-300), a)
        v = scaled(1 / max(dot(b, b), 1e-300), b)
        w = scaled(1 / max(dot(c, c), 1e-300), c)
    set_row(work, BASIS, a)
    set_row(work, BASIS + 1, b)
    set_row(work, BASIS + 2, c)
    set_row(work, DUALS, u)
    set_row(work, DUALS + 1, v)
    set_row(work, DUALS + 2, w)


@compiled
def _nearest_neighbour(plan: Any, rounded: Vector) -> Vector:
    """In a reduced basis, rounding misses by one cell at most."""
    work, best = doubles(plan.scratches), rounded
    a, b, c = row(work, BASIS), row(work, BASIS + 1), row(work, BASIS + 2)
    for k in range(27):
        image = plus(rounded, combine((k // 9 - 1.0, k // 3 % 3 - 1.0, k % 3 - 1.0), a, b, c))
        if dot(image, image) < dot(best, best):
            best = image
    return best


@compiled
def minimum_image(plan: Any, vector: Vector) -> Vector:
    if not plan.has_box:
        return vector
    work = doubles(plan.scratches)
    cells = (
        np.rint(dot(vector, row(work, DUALS))),
        np.rint(dot(vector, row(work, DUALS + 1))),
        np.rint(dot(vector, row(work, DUALS + 2))),
    )
    shift = combine(cells, row(work, BASIS), row(work, BASIS + 1), row(work, BASIS + 2))
    rounded = minus(vector, shift)
    if plan.is_skewed and dot(rounded, rounded) > plan.sure_square:
        return _nearest_neighbour(plan, rounded)
    return rounded


@compiled
def wrapped(value: float, midpoint: float, period: float) -> float:
    return value - period * np.rint((value - midpoint) / period) if period > 0 else value


@compiled
def centres(plan: Any, cv: Any) -> tuple[Vector, Vector, Vector, Vector]:
    """Make the CV's atoms whole, in its entries, and return up to four sites."""
    positions, sites = doubles(plan.positions), doubles(plan.scratches)
    for k in range(12):
        sites[k] = 0.0
    point = row(positions, entry_at(plan.entries, cv.first).slot)
    for k in range(cv.first, cv.last):
        entry = entry_at(plan.entries, k)
        if entry.parent >= 0:  # else it follows the entry before it
            parent = entry_at(plan.entries, entry.parent)
            point = (parent.x + entry.lx, parent.y + entry.ly, parent.z + entry.lz)
        point = plus(point, minimum_image(plan, minus(row(positions, entry.slot), point)))
        entry.x, entry.y, entry.z = point
        set_row(sites, entry.site, plus(row(sites, entry.site), scaled(entry.share, point)))
    return row(sites, 0), row(sites, 1), row(sites, 2), row(sites, 3)
