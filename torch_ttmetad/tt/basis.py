"""The Fourier basis along one variable."""

import math

import torch
from torch import Tensor, nn

# A hill's coefficients fall as exp(-(frequency * sigma)^2 / 2): cutting at 4 leaves under 1e-4.
_RESOLVED = 4.0


def basis_size_for(sigma: float, period: float) -> int:
    return 2 * math.ceil(_RESOLVED * period / (2 * math.pi * sigma) - 1e-9) + 1


def ringing(size: int, sigma: float, period: float) -> float:
    """The largest error of a hill in a basis of this size, relative to its height."""
    return math.erfc((size / 2) * 2 * math.pi * sigma / period / math.sqrt(2))


class FourierBasis(nn.Module):
    """1, then sqrt(2) cos and sqrt(2) sin of each harmonic: orthonormal under dx / period."""

    frequencies: Tensor
    phases: Tensor
    amplitudes: Tensor
    smoothed_amplitudes: Tensor

    def __init__(self, origin: float, period: float, size: int, smoothing: float = 0.0) -> None:
        super().__init__()
        self.origin = origin
        self.period = period
        self.size = size
        index = torch.arange(size, dtype=torch.float64)
        frequencies = torch.ceil(index / 2) * (2 * math.pi / period)
        amplitudes = torch.full_like(index, math.sqrt(2))
        amplitudes[0] = 1.0
        phases = torch.zeros_like(index)
        phases[2::2] = math.pi / 2
        smoothed = amplitudes * torch.exp(-0.5 * (frequencies * smoothing) ** 2)
        self.register_buffer("frequencies", frequencies, persistent=False)
        self.register_buffer("phases", phases, persistent=False)
        self.register_buffer("amplitudes", amplitudes, persistent=False)
        self.register_buffer("smoothed_amplitudes", smoothed, persistent=False)

    def waves(self, x: Tensor) -> Tensor:
        return torch.cos((x - self.origin).unsqueeze(-1) * self.frequencies - self.phases)

    def forward(self, x: Tensor) -> Tensor:
        """The smoothed functions: (...) -> (..., size)."""
        return self.waves(x) * self.smoothed_amplitudes

    def hill_envelope(self, sigma: Tensor) -> Tensor:
        width = sigma.unsqueeze(-1)
        area = width * (math.sqrt(2 * math.pi) / self.period)
        return self.amplitudes * area * torch.exp(-0.5 * (self.frequencies * width) ** 2)

    def hill_coefficients(self, centres: Tensor, sigma: Tensor) -> Tensor:
        """Unsmoothed coefficients of wrapped Gaussians of height 1: (...) -> (..., size)."""
        return self.waves(centres) * self.hill_envelope(sigma)
