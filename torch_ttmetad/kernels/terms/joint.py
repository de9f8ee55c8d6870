"""Compiled: the joint term."""

from typing import Any

from ...bias.joint import JointTerm
from ..native import compiled
from .hill_train import CompiledTrain, add_train_slopes, hill_train_energy
from .layout import train_at


@compiled
def joint_energy(plan: Any, data: int) -> float:
    train = train_at(data, 0)
    if train.is_zero:
        return 0.0
    energy = hill_train_energy(plan, train)
    add_train_slopes(plan, train, 1.0)
    return energy


class CompiledJoint(CompiledTrain):
    def __init__(self, term: JointTerm) -> None:
        super().__init__(term.hill_train)
