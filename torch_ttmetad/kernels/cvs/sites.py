"""Compiled: the kinds of cvs/sites.py and cvs/component.py.

With f, m and l the first, middle and last link between the sites, a distance is |f|, an angle
atan2(|f x m|, -f.m), and a dihedral atan2(|m| f.(m x l), (f x m).(m x l)). Each entry holds its
`site` and its `share` of it. Where a CV has no gradient, as on a straight line, it gets none.
"""

import math
from typing import Any

import numpy as np

from ...cvs.component import DistanceComponent
from ...cvs.sites import Angle, Dihedral, Distance
from ..native import compiled, doubles
from .layout import entry_at
from .periodic import centres, minimum_image, wrapped
from .vectors import ZERO, add_strain, cross, dot, minus, plus, row, scaled, set_row

KINDS = (Dihedral, Angle, Distance, DistanceComponent)
_DIHEDRAL, _ANGLE, _DISTANCE, _COMPONENT = range(len(KINDS))


def lay_out(cv: Any, record: np.void, entries: np.ndarray) -> None:
    entries["site"], entries["share"] = cv.shares.argmax(0).tolist(), cv.shares.sum(0).tolist()
    if isinstance(cv, DistanceComponent):
        record["option"], record["midpoint"], record["scale"] = cv.component, cv.midpoint, cv.period


@compiled
def measure(plan: Any, cv: Any, strain: Any) -> float:
    a, b, c, d = centres(plan, cv)
    first = middle = last = by_first = by_middle = by_last = ZERO
    if cv.kind == _DISTANCE:
        first = minimum_image(plan, minus(b, a))
        value = math.sqrt(dot(first, first))
        by_first = scaled(1 / value if value > 0 else 0.0, first)
    elif cv.kind == _COMPONENT:
        first = minimum_image(plan, minus(b, a))
        by_first = (1.0 * (cv.option == 0), 1.0 * (cv.option == 1), 1.0 * (cv.option == 2))
        value = wrapped(dot(first, by_first), cv.midpoint, cv.scale)
    else:
        first, middle = minimum_image(plan, minus(b, a)), minimum_image(plan, minus(c, b))
        near, middle_square = cross(first, middle), dot(middle, middle)
        if cv.kind == _ANGLE:
            sine = math.sqrt(dot(near, near))
            value = math.atan2(sine, 0.0 - dot(first, middle))  # never -0, which gives pi
            if sine > 0:
                by_first = scaled(1 / (sine * dot(first, first)), cross(near, first))
                by_middle = scaled(1 / (sine * middle_square), cross(middle, near))
        elif cv.kind == _DIHEDRAL:
            last = minimum_image(plan, minus(d, c))
            far, length = cross(middle, last), math.sqrt(middle_square)
            value = 0.0
            if dot(near, near) * dot(far, far) != 0:
                value = math.atan2(length * dot(first, far), dot(near, far))
                by_first = scaled(length / dot(near, near), near)
                by_last = scaled(length / dot(far, far), far)
                by_middle = plus(
                    scaled(-dot(first, middle) / middle_square, by_first),
                    scaled(-dot(last, middle) / middle_square, by_last),
                )
        else:
            return math.nan
    add_strain(strain, first, by_first)
    add_strain(strain, middle, by_middle)
    add_strain(strain, last, by_last)
    by_site = doubles(plan.scratches)
    set_row(by_site, 0, minus(ZERO, by_first))
    set_row(by_site, 1, minus(by_first, by_middle))
    set_row(by_site, 2, minus(by_middle, by_last))
    set_row(by_site, 3, by_last)
    for k in range(cv.first, cv.last):
        entry = entry_at(plan.entries, k)
        entry.gx, entry.gy, entry.gz = scaled(entry.share, row(by_site, entry.site))
    return value
