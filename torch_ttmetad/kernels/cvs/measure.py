"""Compiled: the CVs and their gradients. The modules in cvs/ define them.

A family's `measure` returns a CV's value, leaves d(value)/d(position) in its entries, and adds
d(value)/d(strain) to its nine numbers in `strains`. An unknown kind is NaN, which stops the run.
The CVs are listed so that each formula follows its inputs.
"""

import math
from typing import Any

from ..native import compiled, doubles
from . import cell, formula, groups, layout, position, sites
from .layout import STRAIN_SIZE, cv_at, entry_at
from .periodic import prepare_box
from .vectors import dot, minus, row, scaled, set_row


@compiled
def measure(plan: Any) -> None:
    """positions and box -> values."""
    prepare_box(plan)
    values = doubles(plan.values)
    for k in range(plan.first_cv, plan.last_cv):
        cv, strain = cv_at(plan.cvs, k), doubles(plan.strains + 8 * STRAIN_SIZE * k)
        for j in range(STRAIN_SIZE):
            strain[j] = 0.0
        if cv.family == layout.SITES:
            values[cv.column] = sites.measure(plan, cv, strain)
        elif cv.family == layout.POSITION:
            values[cv.column] = position.measure(plan, cv, strain)
        elif cv.family == layout.GROUPS:
            values[cv.column] = groups.measure(plan, cv, strain)
        elif cv.family == layout.CELL:
            values[cv.column] = cell.measure(plan, cv, strain)
        elif cv.family == layout.FORMULA:
            values[cv.column] = formula.measure(plan, cv)
        else:
            values[cv.column] = math.nan


@compiled
def clear_forces(plan: Any) -> None:
    forces, virial = doubles(plan.forces), doubles(plan.virials)
    for k in range(3 * plan.n_slots):
        forces[k] = 0.0
    for j in range(STRAIN_SIZE):
        virial[j] = 0.0


@compiled
def apply_chain_rule(plan: Any) -> None:
    """gradients -> more forces and virial. Anything not finite makes the energy NaN."""
    forces, virial = doubles(plan.forces), doubles(plan.virials)
    check = 0.0
    for k in range(plan.last_cv - 1, plan.first_cv - 1, -1):
        cv = cv_at(plan.cvs, k)
        slope = doubles(plan.gradients)[cv.column]
        check += doubles(plan.values)[cv.column] + slope
        if slope == 0:
            continue
        if cv.family == layout.FORMULA:
            formula.pass_to_inputs(plan, cv, slope)
        for j in range(STRAIN_SIZE):
            virial[j] -= slope * doubles(plan.strains)[STRAIN_SIZE * k + j]
        for j in range(cv.first, cv.last):
            entry = entry_at(plan.entries, j)
            push = scaled(slope, (entry.gx, entry.gy, entry.gz))
            set_row(forces, entry.slot, minus(row(forces, entry.slot), push))
            check += dot(push, push)
    if not math.isfinite(check):
        plan.energy = math.nan
