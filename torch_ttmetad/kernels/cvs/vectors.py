"""Compiled: 3-vectors as tuples, and the minimum image."""

from typing import Any

import numpy as np

from ..native import compiled, doubles

Vector = tuple[float, float, float]


@compiled
def plus(a: Vector, b: Vector) -> Vector:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@compiled
def minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@compiled
def scaled(factor: float, a: Vector) -> Vector:
    return factor * a[0], factor * a[1], factor * a[2]


@compiled
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@compiled
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@compiled
def combine(weights: Vector, a: Vector, b: Vector, c: Vector) -> Vector:
    return plus(plus(scaled(weights[0], a), scaled(weights[1], b)), scaled(weights[2], c))


@compiled
def row(array: Any, index: int) -> Vector:
    return array[3 * index], array[3 * index + 1], array[3 * index + 2]


@compiled
def set_row(array: Any, index: int, a: Vector) -> None:
    array[3 * index], array[3 * index + 1], array[3 * index + 2] = a


@compiled
def prepare_box(plan: Any) -> None:
    """Rows 0 to 2 of `lattices` are the box; put the reciprocal vectors in rows 3 to 5."""
    box = doubles(plan.lattices)
    a, b, c = row(box, 0), row(box, 1), row(box, 2)
    plan.has_box = dot(a, a) + dot(b, b) + dot(c, c) > 0
    if not plan.has_box:
        return
    plan.is_skewed = dot(a, b) != 0 or dot(a, c) != 0 or dot(b, c) != 0
    a = a if dot(a, a) > 0 else (1.0, 0.0, 0.0)
    b = b if dot(b, b) > 0 else (0.0, 1.0, 0.0)
    c = c if dot(c, c) > 0 else (0.0, 0.0, 1.0)
    inverse_volume = 1 / dot(a, cross(b, c))
    set_row(box, 3, scaled(inverse_volume, cross(b, c)))
    set_row(box, 4, scaled(inverse_volume, cross(c, a)))
    set_row(box, 5, scaled(inverse_volume, cross(a, b)))


@compiled
def into_cell(plan: Any, vector: Vector) -> Vector:
    """The image in the cell centred on the origin."""
    if not plan.has_box:
        return vector
    box = doubles(plan.lattices)
    cells = (
        np.rint(dot(vector, row(box, 3))),
        np.rint(dot(vector, row(box, 4))),
        np.rint(dot(vector, row(box, 5))),
    )
    return minus(vector, combine(cells, row(box, 0), row(box, 1), row(box, 2)))


@compiled
def minimum_image(plan: Any, vector: Vector) -> Vector:
    rounded = into_cell(plan, vector)
    if not (plan.has_box and plan.is_skewed):
        return rounded
    box = doubles(plan.lattices)
    steepest = 0.0
    for k in range(3, 6):
        steepest = max(steepest, dot(row(box, k), row(box, k)))
    best = rounded
    # Rounding is exact within half the box's least width.
    if 4 * dot(rounded, rounded) * steepest > 1:
        for k in range(27):
            cells = (k // 9 - 1.0, k // 3 % 3 - 1.0, k % 3 - 1.0)
            image = plus(rounded, combine(cells, row(box, 0), row(box, 1), row(box, 2)))
            if dot(image, image) < dot(best, best):
                best = image
    return best
