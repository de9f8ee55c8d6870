"""The terms that the kernel knows.

Each has a class that lays it out, with a `record` and a `refresh`, and a compiled function
(plan, the record's address) that returns its energy and adds its slopes, per turn, to `gradients`.
"""

import math
from typing import Any

from ...bias.joint import JointTerm
from ...bias.parallel import ParallelTerm
from ...bias.term import BiasTerm
from ...errors import InputError
from ..native import compiled
from .joint import CompiledJoint, joint_energy
from .parallel import CompiledParallel, parallel_energy

_JOINT, _PARALLEL = range(2)
# By exact type: a subclass may compute something else.
TERMS: dict[type, tuple[int, Any]] = {
    JointTerm: (_JOINT, CompiledJoint),
    ParallelTerm: (_PARALLEL, CompiledParallel),
}


@compiled
def evaluate_term(plan: Any, term: Any) -> float:
    if term.kind == _JOINT:
        return joint_energy(plan, term.data)
    if term.kind == _PARALLEL:
        return parallel_energy(plan, term.data)
    return math.nan


def compile_term(term: BiasTerm) -> tuple[int, Any]:
    """Its kind, and its layout."""
    if type(term) not in TERMS:
        raise InputError(f"the compiled kernel does not know the bias term {type(term).__name__}")
    kind, layout = TERMS[type(term)]
    return kind, layout(term)
