"""Compiled: the kinds of cvs/cell.py.

The volume is |a.(b x c)|, for the rows of `plan.lattices`. An edge is the length of row `option`.
"""

import math
from typing import Any

import numpy as np

from ...cvs.cell import CellEdge, Volume
from ..native import compiled, doubles
from .vectors import add_strain, cross, dot, row, scaled

KINDS = (Volume, CellEdge)
_VOLUME, _EDGE = range(len(KINDS))


def lay_out(cv: Any, record: np.void, entries: np.ndarray) -> None:
    record["option"] = cv.rows[0]


@compiled
def measure(plan: Any, cv: Any, strain: Any) -> float:
    box = doubles(plan.lattices)
    if cv.kind == _VOLUME:
        volume = abs(dot(row(box, 0), cross(row(box, 1), row(box, 2))))
        for k in range(3):
            strain[k] += volume
        return volume if volume > 0 else math.nan
    if cv.kind == _EDGE:
        edge = row(box, cv.option)
        length = math.sqrt(dot(edge, edge))
        add_strain(strain, edge, scaled(1 / length, edge))
        return length if length > 0 else math.nan
    return math.nan
