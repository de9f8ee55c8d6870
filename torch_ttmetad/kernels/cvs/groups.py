"""Compiled: the CVs of whole groups of atoms.

RMSD^2 is the sum of share * (|arm|^2 + |reference|^2), less twice the best overlap. An arm runs
from the centre to an entry's (x, y, z), and its centred reference is (rx, ry, rz).
"""

import math
from typing import Any

import numpy as np

from ...cvs.coordination import Coordination
from ...cvs.groups import RMSD, Gyration
from ...cvs.steinhardt import Steinhardt
from ..native import address, compiled
from . import coordination, neighbours
from .layout import entry_at
from .periodic import centres
from .steinhardt import SteinhardtLayout
from .vectors import ZERO, Vector, add_strain, combine, cross, dot, minus, plus, scaled

KINDS = (Coordination, Gyration, RMSD, Steinhardt)
_COORDINATION, _GYRATION, _RMSD, _STEINHARDT = range(len(KINDS))
_LAYOUTS: dict[type, Any] = {
    Coordination: coordination.CoordinationLayout,
    Steinhardt: SteinhardtLayout,
}


def lay_out(cv: Any, record: np.void, entries: np.ndarray) -> Any:
    """Returns what owns the memory that the record points to, if any."""
    if type(cv) in _LAYOUTS:
        own = _LAYOUTS[type(cv)](cv)
        record["split"], record["data"] = cv.split, address(own.record)
        return own
    entries["share"] = cv.shares.flatten().tolist()
    if isinstance(cv, RMSD):
        entries["rx"], entries["ry"], entries["rz"] = cv.reference.T.tolist()
    return None


@compiled
def _best_rotation(a: Vector, b: Vector, c: Vector) -> tuple[float, Vector, Vector, Vector]:
    """The best overlap for the covariance with these rows, and its derivative: the rotation."""
    minor_a, minor_b, minor_c = cross(b, c), cross(c, a), cross(a, b)
    norm, determinant = dot(a, a) + dot(b, b) + dot(c, c), dot(a, minor_a)
    minors = dot(minor_a, minor_a) + dot(minor_b, minor_b) + dot(minor_c, minor_c)
    overlap, slope = math.sqrt(norm + 2 * math.sqrt(3 * minors)), 1.0
    for _ in range(16):
        excess = overlap * overlap - norm
        slope = max(4 * overlap * excess - 8 * determinant, 1e-30)
        overlap -= (excess * excess - 8 * overlap * determinant - 4 * minors) / slope
    weights = (4 * (overlap * overlap + norm) / slope, 8 * overlap / slope, -8 / slope)
    return (
        overlap,
        combine(weights, a, minor_a, combine((dot(a, a), dot(a, b), dot(a, c)), a, b, c)),
        combine(weights, b, minor_b, combine((dot(b, a), dot(b, b), dot(b, c)), a, b, c)),
        combine(weights, c, minor_c, combine((dot(c, a), dot(c, b), dot(c, c)), a, b, c)),
    )


@compiled
def _shape(plan: Any, cv: Any, strain: Any) -> float:
    """RMSD; the radius of gyration is the RMSD from a reference of zeros."""
    centre = centres(plan, cv)[0]
    a = b = c = ZERO
    squares = 0.0
    for k in range(cv.first, cv.last):
        entry = entry_at(plan.entries, k)
        arm, reference = minus((entry.x, entry.y, entry.z), centre), (entry.rx, entry.ry, entry.rz)
        squares += entry.share * (dot(arm, arm) + dot(reference, reference))
        a = plus(a, scaled(entry.share * arm[0], reference))
        b = plus(b, scaled(entry.share * arm[1], reference))
        c = plus(c, scaled(entry.share * arm[2], reference))
    overlap = 0.0
    if cv.kind == _RMSD:
        overlap, a, b, c = _best_rotation(a, b, c)
    square = squares - 2 * overlap
    on_reference = square <= 1e-14 * squares
    value = math.sqrt(1e-14 * squares if on_reference else square)
    for k in range(cv.first, cv.last):
        entry = entry_at(plan.entries, k)
        arm, reference = minus((entry.x, entry.y, entry.z), centre), (entry.rx, entry.ry, entry.rz)
        turned = (dot(a, reference), dot(b, reference), dot(c, reference))
        gradient = scaled(0.0 if on_reference else entry.share / value, minus(arm, turned))
        entry.gx, entry.gy, entry.gz = gradient
        add_strain(strain, arm, gradient)
    return value


@compiled
def measure(plan: Any, cv: Any, strain: Any) -> float:
    if cv.kind == _COORDINATION:
        return coordination.measure(plan, cv, strain)
    if cv.kind == _STEINHARDT:
        return neighbours.measure(plan, cv, strain)
    if cv.kind in (_GYRATION, _RMSD):
        return _shape(plan, cv, strain)
    return math.nan
