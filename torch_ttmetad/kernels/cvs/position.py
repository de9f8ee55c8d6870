"""Compiled: the kind of cvs/position.py.

The value is component `option` of the site's image in the cell centred on the record's (x, y, z).
If that is over `half_span` from `midpoint`, whole periods along the axis bring it nearer.
"""

from typing import Any

import numpy as np

from ...cvs.position import Position
from ..native import compiled, doubles
from .layout import entry_at
from .periodic import centres, duals
from .vectors import ZERO, Vector, add_strain, combine, cross, dot, minus, row, scaled

KINDS = (Position,)


def lay_out(cv: Any, record: np.void, entries: np.ndarray) -> None:
    entries["share"] = cv.shares[0].tolist()
    record["option"], record["midpoint"] = cv.component, cv.midpoint
    record["half_span"] = cv.half_span
    record["x"], record["y"], record["z"] = cv.middle.tolist()


@compiled
def _inverse_lattice(a: Vector, b: Vector, c: Vector) -> tuple[Vector, Vector, Vector]:
    """Its columns."""
    x = a if dot(a, a) > 0 else (1.0, 0.0, 0.0)
    y = b if dot(b, b) > 0 else (0.0, 1.0, 0.0)
    z = c if dot(c, c) > 0 else (0.0, 0.0, 1.0)
    volume = dot(x, cross(y, z))
    if volume * volume <= 0.01 * dot(x, x) * dot(y, y) * dot(z, z):  # else surely upright
        u, v, w, upright_square = duals(a, b, c)
        if volume * volume <= 0.01 * upright_square:
            return u, v, w
    scale = 1 / volume
    return scaled(scale, cross(y, z)), scaled(scale, cross(z, x)), scaled(scale, cross(x, y))


@compiled
def _image(plan: Any, cv: Any, centre: Vector, axis: Vector) -> Vector:
    box = doubles(plan.lattices)
    a, b, c = row(box, 0), row(box, 1), row(box, 2)
    u, v, w = _inverse_lattice(a, b, c)
    offset = minus(centre, (cv.x, cv.y, cv.z))
    cells = (np.rint(dot(offset, u)), np.rint(dot(offset, v)), np.rint(dot(offset, w)))
    image = minus(centre, combine(cells, a, b, c))
    excess = dot(image, axis) - cv.midpoint
    if abs(excess) <= cv.half_span:
        return image
    own = ZERO
    for vector, dual in ((a, u), (b, v), (c, w)):
        part = dot(vector, axis)
        if abs(part * dot(dual, axis) - 1) < 0.05 and abs(part) > abs(dot(own, axis)):
            own = vector
    period = dot(own, axis)
    return minus(image, scaled(np.rint(excess / period), own)) if period != 0 else image


@compiled
def measure(plan: Any, cv: Any, strain: Any) -> float:
    axis = (1.0 * (cv.option == 0), 1.0 * (cv.option == 1), 1.0 * (cv.option == 2))
    centre = centres(plan, cv)[0]
    image = _image(plan, cv, centre, axis) if plan.has_box else centre
    add_strain(strain, image, axis)
    for k in range(cv.first, cv.last):
        entry = entry_at(plan.entries, k)
        entry.gx, entry.gy, entry.gz = scaled(entry.share, axis)
    return dot(image, axis)
