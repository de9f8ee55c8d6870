"""Compiled: the CVs and their gradients. The modules in cvs/ define them.

A family's `measure` returns a CV's value, leaves d(value)/d(position) in its entries, and adds
d(value)/d(strain) to its six numbers in `strains`. An unknown kind is NaN, which stops the run.
"""

import math
from typing import Any

from ..native import compiled, doubles
from . import groups, layout, position, sites
from .layout import cv_at, entry_at
from .periodic import prepare_box
from .vectors import dot, minus, row, scaled, set_row


@compiled
def measure(plan: Any) -> None:
    """positions and box -> values."""
    prepare_box(plan)
    values = doubles(plan.values)
    for k in range(plan.n_cvs):
        cv, strain = cv_at(plan.cvs, k), doubles(plan.strains + 48 * k)
        for j in range(6):
            strain[j] = 0.0
        if cv.family == layout.SITES:
            values[k] = sites.measure(plan, cv, strain)
        elif cv.family == layout.POSITION:
            values[k] = position.measure(plan, cv, strain)
        elif cv.family == layout.GROUPS:
            values[k] = groups.measure(plan, cv, strain)
        else:
            values[k] = math.nan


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
