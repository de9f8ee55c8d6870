"""Compiled: the kind of cvs/formula.py. Its steps are run forwards, and back for the gradient.

`cv.data` holds `cv.option` STEP records, each after its operands. Going back, a step adds
slope * by_left to its left operand's slope, and likewise on the right. A derivative that is not
finite counts as 0, as that of sqrt at 0.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...cvs.formula import Formula
from ...io.expressions import OPERATIONS
from ..native import address, compiled, doubles, record, record_reader
from .periodic import wrapped

KINDS = (Formula,)
# `by_left` and `by_right` are the value's derivatives; `slope` is the energy's in the value.
STEP = record("operation left right", "value by_left by_right slope")
_step_at = record_reader(STEP)
(
    _INPUT, _NUMBER, _NEGATE, _PLUS, _MINUS, _TIMES, _OVER, _POWER, _SQRT, _EXP, _LOG, _ABS, _ERF,
    _SIN, _COS, _TAN, _ASIN, _ACOS, _ATAN, _SINH, _COSH, _TANH, _ATAN2, _MIN, _MAX,
) = range(len(OPERATIONS))  # fmt: skip


def lay_out(cv: Formula, cv_record: np.void, columns: Mapping[str, int]) -> np.ndarray:
    """`columns` are the places of the CVs among the plan's values. Returns the steps."""
    steps = np.zeros(len(cv.steps), STEP)
    for step, (operation, left, right, number) in zip(steps, cv.steps, strict=True):
        step["operation"], step["right"], step["value"] = OPERATIONS.index(operation), right, number
        step["left"] = columns[cv.input_names[left]] if operation == "input" else left
    cv_record["data"], cv_record["option"] = address(steps), len(steps)
    cv_record["midpoint"], cv_record["scale"] = cv.midpoint, cv.period
    return steps


@compiled
def _of_two(operation: int, a: float, b: float) -> tuple[float, float, float]:
    """The value and its two derivatives, which at a kink are those that torch takes."""
    if operation == _PLUS:
        return a + b, 1.0, 1.0
    if operation == _MINUS:
        return a - b, 1.0, -1.0
    if operation == _TIMES:
        return a * b, b, a
    if operation == _OVER:
        return a / b, 1 / b, -a / b / b
    if operation == _POWER:
        value = a * a if b == 2 else a**b
        by_base = 0.0 if b == 0 else b * (a if b == 2 else a ** (b - 1))
        return value, by_base, 0.0 if a == 0 else value * math.log(a)
    if operation == _ATAN2:
        return math.atan2(a, b), b / (a * a + b * b), -a / (a * a + b * b)
    if a == b:
        return a, 0.5, 0.5
    if operation in (_MIN, _MAX) and not (math.isnan(a) or math.isnan(b)):
        return (a, 1.0, 0.0) if (a < b) == (operation == _MIN) else (b, 0.0, 1.0)
    return math.nan, math.nan, math.nan


@compiled
def _of_one(operation: int, a: float) -> tuple[float, float]:
    """The value and its derivative."""
    if operation == _NEGATE:
        return -a, -1.0
    if operation == _SQRT:
        return math.sqrt(a), 0.5 / math.sqrt(a)
    if operation == _EXP:
        return math.exp(a), math.exp(a)
    if operation == _LOG:
        return math.log(a), 1 / a
    if operation == _ABS:
        return abs(a), 1.0 * (a > 0) - 1.0 * (a < 0)
    if operation == _ERF:
        return math.erf(a), 2 / math.sqrt(math.pi) * math.exp(-a * a)
    if operation == _SIN:
        return math.sin(a), math.cos(a)
    if operation == _COS:
        return math.cos(a), -math.sin(a)
    if operation == _TAN:
        return math.tan(a), 1 + math.tan(a) ** 2
    if operation == _ASIN:
        return math.asin(a), 1 / math.sqrt(1 - a * a)
    if operation == _ACOS:
        return math.acos(a), -1 / math.sqrt(1 - a * a)
    if operation == _ATAN:
        return math.atan(a), 1 / (1 + a * a)
    if operation == _SINH:
        return math.sinh(a), math.cosh(a)
    if operation == _COSH:
        return math.cosh(a), math.sinh(a)
    if operation == _TANH:
        return math.tanh(a), 1 - math.tanh(a) ** 2
    return math.nan, math.nan


@compiled
def measure(plan: Any, cv: Any) -> float:
    for k in range(cv.option):
        step = _step_at(cv.data, k)
        operation, step.slope = step.operation, 0.0
        if operation == _INPUT:
            step.value = doubles(plan.values)[step.left]
        elif _PLUS <= operation <= _POWER or operation >= _ATAN2:
            a, b = _step_at(cv.data, step.left).value, _step_at(cv.data, step.right).value
            step.value, step.by_left, step.by_right = _of_two(operation, a, b)
        elif operation != _NUMBER:
            step.value, step.by_left = _of_one(operation, _step_at(cv.data, step.left).value)
    return wrapped(_step_at(cv.data, cv.option - 1).value, cv.midpoint, cv.scale)


@compiled
def pass_to_inputs(plan: Any, cv: Any, slope: float) -> None:
    """Add the energy's `slope` in this CV to its slopes in the inputs."""
    _step_at(cv.data, cv.option - 1).slope = slope
    for k in range(cv.option - 1, -1, -1):
        step = _step_at(cv.data, k)
        if step.slope == 0 or step.operation == _NUMBER:
            continue
        if step.operation == _INPUT:
            doubles(plan.gradients)[step.left] += step.slope
        else:
            left, right = _step_at(cv.data, step.left), _step_at(cv.data, step.right)
            if math.isfinite(step.by_left):
                left.slope += step.slope * step.by_left
            if math.isfinite(step.by_right) and step.by_right != 0:  # 0 for a function of one
                right.slope += step.slope * step.by_right
