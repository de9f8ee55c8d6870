"""Parallel-bias metadynamics (Pfaendtner and Bonomi, 2015): one bias along each CV."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..tt.basis import FourierBasis


@dataclass(frozen=True, kw_only=True)
class ParallelBias:
    """Settings of the fast start. Each defaults to that of the joint hills."""

    height: float | None = None
    bias_factor: float | None = None
    sigma: float | Sequence[float] | None = None


class ParallelTerm(nn.Module):
    """-kT ln mean_k exp(-V_k / kT), each V_k a Fourier series that takes hills as they fall."""

    coefficients: Tensor
    origins: Tensor
    frequencies: Tensor
    phases: Tensor
    amplitudes: Tensor
    envelopes: Tensor

    def __init__(self, bases: Sequence[FourierBasis], sigma: Sequence[float], kT: float) -> None:
        super().__init__()
        self.kT = kT
        self.sizes = [basis.size for basis in bases]
        origins = torch.tensor([basis.origin for basis in bases], dtype=torch.float64)
        self.register_buffer("origins", origins, persistent=False)
        widths = torch.tensor(sigma, dtype=torch.float64)
        for name, rows in {
            "frequencies": [basis.frequencies for basis in bases],
            "phases": [basis.phases for basis in bases],
            "amplitudes": [basis.smoothed_amplitudes for basis in bases],
            "envelopes": [b.hill_envelope(width) for b, width in zip(bases, widths, strict=True)],
        }.items():
            padded = nn.utils.rnn.pad_sequence(rows, batch_first=True)
            self.register_buffer(name, padded, persistent=False)
        self.register_buffer("coefficients", torch.zeros_like(self.envelopes))

    def waves(self, x: Tensor) -> Tensor:
        return torch.cos((x - self.origins).unsqueeze(-1) * self.frequencies - self.phases)

    def components(self, x: Tensor) -> Tensor:
        """Each CV's own bias: (batch, D) -> (batch, D)."""
        return (self.waves(x) * (self.amplitudes * self.coefficients)).sum(-1)

    def combined(self, components: Tensor) -> Tensor:
        total = torch.logsumexp(components / -self.kT, dim=-1)
        return self.kT * (math.log(len(self.sizes)) - total)

    def forward(self, x: Tensor) -> Tensor:
        """(batch, D) -> (batch)."""
        return self.combined(self.components(x))

    def append(self, centres: Tensor, heights: Tensor) -> None:
        """Add a hill along each CV for each row; both are (hills, D)."""
        added = (self.waves(centres) * heights.unsqueeze(-1)).sum(0)
        self.coefficients = self.coefficients + added * self.envelopes
