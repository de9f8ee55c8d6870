"""The compiled entry points, cached on disk. Each takes the address of a plan."""

from functools import cache
from typing import Any

import numba

from .cvs.measure import apply_chain_rule, measure
from .layout import plan_at
from .native import OPTIONS, doubles, source_digest
from .terms.evaluate import evaluate_bias


def cached_c_function(signature: str, function: Any) -> Any:
    try:
        return numba.cfunc(signature, cache=True, **OPTIONS)(function)
    except (RuntimeError, OSError):  # nowhere to write the cache
        return numba.cfunc(signature, **OPTIONS)(function)


@cache
def forces_kernel() -> Any:
    """(plan): positions and box -> values, energy, forces and virial."""
    digest = source_digest()

    def forces(where: int) -> None:
        _ = digest
        plan = plan_at(where, 0)
        measure(plan)
        evaluate_bias(plan)
        apply_chain_rule(plan)

    return cached_c_function("void(int64)", forces)


@cache
def bias_kernel() -> Any:
    """(plan, rows, input, output): each row of values -> its gradients, bias, energy and terms."""
    digest = source_digest()

    def bias(where: int, rows: int, inputs: int, outputs: int) -> None:
        _ = digest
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
