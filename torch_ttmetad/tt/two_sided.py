"""The TT-Sketch of arXiv:2603.13549: independent sketches on both sides, then small solves."""

from collections.abc import Sequence

import torch
from torch import Tensor

from . import contract
from .rounding import needed_rank


class TwoSidedSketch:
    """Linear in its input, so trains and batches of terms are simply added to it."""

    def __init__(self, left: Sequence[Tensor], right: Sequence[Tensor]) -> None:
        self.left, self.right = left, right
        self.samples = [torch.zeros_like(core) for core in left]

    def add_train(self, cores: Sequence[Tensor]) -> None:
        right = contract.train_right_environments(cores, self.right)
        left = cores[0].new_ones(1, 1)
        for k, core in enumerate(cores):
            carried = contract.absorb_left(left, core)
            self.samples[k] += carried @ right[k]
            left = self.left[k].flatten(0, 1).T @ carried.flatten(0, 1)

    def add_terms(self, factors: Sequence[Tensor], weights: Tensor) -> None:
        right = contract.terms_right_environments(factors, self.right)
        left = weights[:, None]
        for k, factor in enumerate(factors):
            self.samples[k] += contract.terms_core(left, factor, right[k])
            left = contract.step_terms_right(left, factor, self.left[k])

    def solve(self, tolerance: float, cap: int) -> tuple[list[Tensor], list[int]]:
        """The trimmed cores, and the rank that the tolerance asked for at each bond."""
        cores = list(self.samples)
        needed = []
        for k in range(len(cores) - 1):
            bond = self.left[k].flatten(0, 1).T @ self.samples[k].flatten(0, 1)
            left, values, right = torch.linalg.svd(bond)
            needed.append(needed_rank(values, tolerance))
            rank = min(needed[-1], cap)
            inverse = torch.where(values[:rank] > 0, 1 / values[:rank], 0.0)
            cores[k] = cores[k] @ right[:rank].T
            cores[k + 1] = contract.absorb_left((left[:, :rank] * inverse).T, cores[k + 1])
        return cores, needed
