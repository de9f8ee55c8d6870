"""The compiled entry points, cached on disk. Each takes the address of a plan."""

from functools import cache
from typing import Any

from .cvs.layout import APPLY_CHAIN_RULE, EVALUATE_BIAS, MEASURE
from .cvs.measure import apply_chain_rule, clear_forces, measure
from .layout import plan_at
from .native import cached_c_function as cached_c_function
from .native import doubles
from .terms.evaluate import evaluate_bias


@cache
def forces_kernel() -> Any:
    """(plan): positions and box -> values, energy, forces and virial, or a part of the way."""

    def forces(where: int) -> None:
        plan = plan_at(where, 0)
        if plan.jobs & MEASURE:
            measure(plan)
        if plan.jobs & EVALUATE_BIAS:
            evaluate_bias(plan)
            clear_forces(plan)
        if plan.jobs & APPLY_CHAIN_RULE:
            apply_chain_rule(plan)

    return cached_c_function("void(int64)", forces)


@cache
def bias_kernel() -> Any:
    """(plan, rows, input, output): each row of values -> its gradients, bias, energy and terms."""

    def bias(where: int, rows: int, inputs: int, outputs: int) -> None:
        plan = plan_at(where, 0)
        width = plan.n_cvs
        for index in range(rows):
            result = doubles(outputs + 8 * index * (width + 2 + plan.n_terms))
            for k in range(width):
                doubles(plan.values)[k] = doubles(inputs)[index * width + k]
            evaluate_bias(plan)
            for k in range(width):
                result[k] = doubles(plan.gradients)[k]
            result[width], result[width + 1] = plan.bias, plan.energy
            for k in range(plan.n_terms):
                result[width + 2 + k] = doubles(plan.term_energies)[k]

    return cached_c_function("void(int64, int64, int64, int64)", bias)
