"""Model potentials with barriers that no single CV sees, and their exact free energies."""

import math

import numpy as np
import torch
from pmf_error import pmf_error
from torch import Tensor, nn

from torch_ttmetad import Ensemble, Variable

_BINS = 36
_BOUND = 3.5


def double_well(angle: Tensor) -> Tensor:
    """Two wells, 1.5 kT apart, behind 12 kT."""
    return 6 * (1 - torch.cos(2 * angle)) + 0.75 * (1 - torch.cos(angle))


class HiddenBarriers(nn.Module):
    """`count` CVs in groups of `size`, each with a double well in its alternating sum.

    The members of a group lie count / size apart, so they are not neighbours. Every smaller set of
    periodic CVs is uniform. Bounded CVs are each held in a quartic well besides.
    """

    def __init__(self, count: int, size: int = 2, bounded: bool = False) -> None:
        super().__init__()
        self.count, self.size, self.bounded = count, size, bounded
        self.signs = torch.tensor([(-1.0) ** k for k in range(size)], dtype=torch.float64)

    def variables(self) -> list[Variable]:
        edge = _BOUND if self.bounded else math.pi
        return [Variable(f"x{k}", (-edge, edge), not self.bounded) for k in range(self.count)]

    def groups(self) -> list[list[str]]:
        gap = self.count // self.size
        return [[f"x{k}" for k in range(first, self.count, gap)] for first in range(gap)]

    def sums(self, x: Tensor) -> Tensor:
        return self.signs @ x.unflatten(-1, (self.size, -1))

    def forward(self, x: Tensor) -> Tensor:
        energy = double_well(self.sums(x)).sum(-1)
        return energy + ((x / 1.6) ** 4).sum(-1) if self.bounded else energy

    def exact_pmf(self) -> np.ndarray:
        """Along one group's sum, as an angle."""
        if self.bounded:
            line = (torch.arange(720, dtype=torch.float64) + 0.5) * 4 * math.pi / 720 - 2 * math.pi
            grid = torch.cartesian_prod(line, line + math.pi / 720)
            sums, energy = self.sums(grid)[:, 0], self(grid)
        else:
            sums = (torch.arange(720, dtype=torch.float64) + 0.5) * math.pi / 360
            energy = double_well(sums)
        return _pmf(sums.numpy(), (-energy).exp().numpy())

    def error(self, ensemble: Ensemble) -> float:
        """Of the PMFs along the sums, averaged over the groups."""
        exact, sums = self.exact_pmf(), self.sums(torch.from_numpy(ensemble.values)).numpy()
        return float(np.mean([pmf_error(_pmf(s, ensemble.weights), exact) for s in sums.T]))


def _pmf(angles: np.ndarray, weights: np.ndarray) -> np.ndarray:
    counts = np.histogram(angles % (2 * math.pi), _BINS, (0, 2 * math.pi), weights=weights)[0]
    with np.errstate(divide="ignore"):
        return np.log(counts.max() / counts)
