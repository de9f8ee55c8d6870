"""Compiled: 3-vectors as tuples."""

from typing import Any

from ..native import compiled

Vector = tuple[float, float, float]
ZERO = (0.0, 0.0, 0.0)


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
def add_strain(strain: Any, arm: Vector, gradient: Vector) -> None:
    """Nine numbers, in the order of `layout.STRAIN_SIZE`."""
    strain[0] += arm[0] * gradient[0]
    strain[1] += arm[1] * gradient[1]
    strain[2] += arm[2] * gradient[2]
    strain[3] += arm[1] * gradient[0]
    strain[4] += arm[2] * gradient[0]
    strain[5] += arm[2] * gradient[1]
    strain[6] += arm[0] * gradient[1]
    strain[7] += arm[0] * gradient[2]
    strain[8] += arm[1] * gradient[2]
