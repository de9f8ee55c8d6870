"""Compiled: the CVs and their gradients. The modules in cvs/ define them.

Each kind returns its value, leaves d(value)/d(position) in its entries, and adds
d(value)/d(strain) to its six numbers in `strains`.
"""

import math
from typing import Any

from ..native import compiled, doubles
from . import layout
from .layout import cv_at, entry_at
from .vectors import (
    Vector,
    combine,
    cross,
    dot,
    into_cell,
    minimum_image,
    minus,
    plus,
    prepare_box,
    row,
    scaled,
    set_row,
)

_ZERO = (0.0, 0.0, 0.0)


@compiled
def _add_strain(strain: Any, arm: Vector, gradient: Vector) -> None:
    """In the order xx, yy, zz, xy, xz, yz."""
    strain[0] += arm[0] * gradient[0]
    strain[1] += arm[1] * gradient[1]
    strain[2] += arm[2] * gradient[2]
    strain[3] += arm[0] * gradient[1]
    strain[4] += arm[0] * gradient[2]
    strain[5] += arm[1] * gradient[2]


@compiled
def _centres(plan: Any, cv: Any) -> tuple[Vector, Vector, Vector, Vector]:
    """Make the CV's atoms whole, in its entries, and return up to four sites."""
    positions, sites = doubles(plan.positions), doubles(plan.scratches)
    for k in range(12):
        sites[k] = 0.0
    point = row(positions, entry_at(plan.entries, cv.first).slot)
    for k in range(cv.first, cv.last):
        entry = entry_at(plan.entries, k)
        point = plus(point, minimum_image(plan, minus(row(positions, entry.slot), point)))
        entry.x, entry.y, entry.z = point
        set_row(sites, entry.site, plus(row(sites, entry.site), scaled(entry.share, point)))
    return row(sites, 0), row(sites, 1), row(sites, 2), row(sites, 3)


@compiled
def _site_cv(plan: Any, cv: Any, strain: Any) -> float:
    a, b, c, d = _centres(plan, cv)
    first = middle = last = by_first = by_middle = by_last = by_origin = _ZERO
    if cv.kind == layout.POSITION:
        axis = (1.0 * (cv.option == 0), 1.0 * (cv.option == 1), 1.0 * (cv.option == 2))
        centre = scaled(cv.middle, axis)
        image = plus(centre, into_cell(plan, minus(a, centre)))
        value, by_origin = dot(image, axis), axis
        _add_strain(strain, image, axis)
    elif cv.kind == layout.DISTANCE:
        first = minimum_image(plan, minus(b, a))
        value = math.sqrt(dot(first, first))
        by_first = scaled(1 / value if value > 0 else 0.0, first)
    else:
        first, middle = minimum_image(plan, minus(b, a)), minimum_image(plan, minus(c, b))
        near, middle_square = cross(first, middle), dot(middle, middle)
        if cv.kind == layout.ANGLE:
            sine = math.sqrt(dot(near, near))
            value = math.atan2(sine, -dot(first, middle))
            if sine > 0:
                by_first = scaled(1 / (sine * dot(first, first)), cross(near, first))
                by_middle = scaled(1 / (sine * middle_square), cross(middle, near))
        else:
            last = minimum_image(plan, minus(d, c))
            far, length = cross(middle, last), math.sqrt(middle_square)
            value = math.atan2(length * dot(first, far), dot(near, far))
            by_first = scaled(length / dot(near, near), near)
            by_last = scaled(length / dot(far, far), far)
            by_middle = plus(
                scaled(-dot(first, middle) / middle_square, by_first),
                scaled(-dot(last, middle) / middle_square, by_last),
            )
    _add_strain(strain, first, by_first)
    _add_strain(strain, middle, by_middle)
    _add_strain(strain, last, by_last)
    by_site = doubles(plan.scratches)
    set_row(by_site, 0, minus(by_origin, by_first))
    set_row(by_site, 1, minus(by_first, by_middle))
    set_row(by_site, 2, minus(by_middle, by_last))
    set_row(by_site, 3, by_last)
    for k in range(cv.first, cv.last):
        entry = entry_at(plan.entries, k)
        entry.gx, entry.gy, entry.gz = scaled(entry.share, row(by_site, entry.site))
    return value


@compiled
def _coordination(plan: Any, cv: Any, strain: Any) -> float:
    positions = doubles(plan.positions)
    for k in range(cv.first, cv.last):
        entry = entry_at(plan.entries, k)
        entry.gx, entry.gy, entry.gz = _ZERO
    value = 0.0
    for i in range(cv.first, cv.split):
        one = entry_at(plan.entries, i)
        for j in range(cv.split, cv.last):
            other = entry_at(plan.entries, j)
            if one.slot == other.slot:
                continue
            link = minimum_image(plan, minus(row(positions, one.slot), row(positions, other.slot)))
            square = dot(link, link) * cv.scale
            lower_power = square ** (cv.option // 2 - 1)
            contact = 1 / (1 + lower_power * square)
            value += one.share * contact
            pull = scaled(-one.share * cv.option * cv.scale * lower_power * contact**2, link)
            one.gx, one.gy, one.gz = plus((one.gx, one.gy, one.gz), pull)
            other.gx, other.gy, other.gz = minus((other.gx, other.gy, other.gz), pull)
            _add_strain(strain, link, pull)
    return value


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
    centre = _centres(plan, cv)[0]
    a = b = c = _ZERO
    squares = 0.0
    for k in range(cv.first, cv.last):
        entry = entry_at(plan.entries, k)
        arm, reference = minus((entry.x, entry.y, entry.z), centre), (entry.rx, entry.ry, entry.rz)
        squares += entry.share * (dot(arm, arm) + dot(reference, reference))
        a = plus(a, scaled(entry.share * arm[0], reference))
        b = plus(b, scaled(entry.share * arm[1], reference))
        c = plus(c, scaled(entry.share * arm[2], reference))
    overlap = 0.0
    if cv.kind == layout.RMSD:
        overlap, a, b, c = _best_rotation(a, b, c)
    square = squares - 2 * overlap
    on_reference = square < 1e-14 * squares
    value = math.sqrt(1e-14 * squares if on_reference else square)
    for k in range(cv.first, cv.last):
        entry = entry_at(plan.entries, k)
        arm, reference = minus((entry.x, entry.y, entry.z), centre), (entry.rx, entry.ry, entry.rz)
        turned = (dot(a, reference), dot(b, reference), dot(c, reference))
        gradient = scaled(0.0 if on_reference else entry.share / value, minus(arm, turned))
        entry.gx, entry.gy, entry.gz = gradient
        _add_strain(strain, arm, gradient)
    return value


@compiled
def measure(plan: Any) -> None:
    """positions and box -> values."""
    prepare_box(plan)
    values = doubles(plan.values)
    for k in range(plan.n_cvs):
        cv, strain = cv_at(plan.cvs, k), doubles(plan.strains + 48 * k)
        for j in range(6):
            strain[j] = 0.0
        if cv.kind <= layout.POSITION:
            values[k] = _site_cv(plan, cv, strain)
        elif cv.kind == layout.COORDINATION:
            values[k] = _coordination(plan, cv, strain)
        else:
            values[k] = _shape(plan, cv, strain)


@compiled
def apply_chain_rule(plan: Any) -> None:
    """gradients -> forces and virial. Anything not finite makes the energy NaN."""
    forces, virial = doubles(plan.forces), doubles(plan.virials)
    for k in range(3 * plan.n_slots):
        forces[k] = 0.0
    for j in range(6):
        virial[j] = 0.0
    check = 0.0
    for k in range(plan.n_cvs):
        cv, slope = cv_at(plan.cvs, k), doubles(plan.gradients)[k]
        check += doubles(plan.values)[k]
        if slope == 0:
            continue
        for j in range(6):
            virial[j] -= slope * doubles(plan.strains)[6 * k + j]
        for j in range(cv.first, cv.last):
            entry = entry_at(plan.entries, j)
            push = scaled(slope, (entry.gx, entry.gy, entry.gz))
            set_row(forces, entry.slot, minus(row(forces, entry.slot), push))
            check += dot(push, push)
    if not math.isfinite(check):
        plan.energy = math.nan
