"""Compiled: the bias and its gradient at one point. The modules in bias/ define both."""

import math
from typing import Any

import numpy as np

from ..layout import axis_at, term_at, wall_at
from ..native import compiled, doubles
from .registry import evaluate_term


@compiled
def _place(plan: Any) -> bool:
    """Set each axis's `turn`, its place in its period from 0 to 1, and d(turn)/d(value)."""
    values = doubles(plan.values)
    for k in range(plan.n_axes):
        axis, value = axis_at(plan.axes, k), values[k]
        if not math.isfinite(value):
            return False
        axis.stretch = 1 / axis.period
        if value < axis.lower or value > axis.upper:
            edge = axis.lower if value < axis.lower else axis.upper
            bend = math.tanh((value - edge) / axis.margin)
            value = edge + axis.margin * bend
            axis.stretch *= 1 - bend * bend
        turn = (value - axis.origin) / axis.period
        axis.turn = turn - np.floor(turn)
    return True


@compiled
def _walls(plan: Any) -> float:
    values, gradient = doubles(plan.values), doubles(plan.gradients)
    energy = 0.0
    for k in range(plan.n_walls):
        wall = wall_at(plan.walls, k)
        value = values[wall.column]
        if wall.period > 0:
            value -= wall.period * np.rint((value - wall.middle) / wall.period)
        excess = value - min(max(value, wall.lower), wall.upper)
        energy += wall.kappa * excess * excess
        gradient[wall.column] += 2 * wall.kappa * excess
    return energy


@compiled
def evaluate_bias(plan: Any) -> None:
    """values -> each term's energy, bias, energy (which adds the walls) and gradients."""
    gradient = doubles(plan.gradients)
    for k in range(plan.n_cvs):
        gradient[k] = 0.0
    if not _place(plan):
        plan.bias = plan.energy = math.nan
        return
    bias = 0.0
    for k in range(plan.n_terms):
        energy = evaluate_term(plan, term_at(plan.terms, k))
        doubles(plan.term_energies)[k] = energy
        bias += energy
    for k in range(plan.n_axes):
        gradient[k] *= axis_at(plan.axes, k).stretch
    plan.bias = bias
    plan.energy = bias + _walls(plan)
