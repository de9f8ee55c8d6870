"""Carrying Fourier coefficients into other units, widths and bounds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..tt.basis import FourierBasis
from .domain import Domain


@dataclass(frozen=True)
class Rescaling:
    """From a source bias to a target."""

    energy: float  # the factor for energies
    scales: Tensor  # the factor for each CV
    source_domain: Domain
    target_sigma: Sequence[float]

    def keeps_domain(self, cv: int, new: FourierBasis, old: FourierBasis) -> bool:
        scale = float(self.scales[cv])
        return math.isclose(new.period, old.period * scale, rel_tol=1e-9) and math.isclose(
            new.origin, old.origin * scale, rel_tol=1e-9, abs_tol=1e-12
        )

    def projection(self, cv: int, new: FourierBasis, old: FourierBasis) -> Tensor:
        """(new modes, old modes)."""
        if self.keeps_domain(cv, new, old):
            return torch.eye(new.size, old.size, dtype=torch.float64)
        count = 8 * (new.size + old.size)
        turns = (torch.arange(-count, 2 * count, dtype=torch.float64) + 0.5) / count
        x = new.origin + new.period * turns
        # A bounded CV's two ends fade into each other across the padding; a periodic one's meet.
        blur = math.sqrt(2) * self.target_sigma[cv]
        window = torch.erf((x - new.origin) / blur) - torch.erf(
            (x - new.origin - new.period) / blur
        )
        bent = self.source_domain(x[:, None] / self.scales)[:, cv]
        weighted = new.waves(x) * new.amplitudes * window[:, None] / (2 * count)
        return weighted.T @ (old.waves(bent) * old.amplitudes)
