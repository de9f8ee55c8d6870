"""PLUMED's INTERVAL: outside it, the bias along the one CV keeps its value at the nearer end."""

import math

import torch
from torch import Tensor

from ..bias.domain import GAP
from ..tt.basis import FourierBasis

_POINTS_PER_MODE = 8


def quadrature_points(basis: FourierBasis) -> Tensor:
    """Evenly over the basis's period."""
    count = _POINTS_PER_MODE * basis.size
    shares = (torch.arange(count).to(basis.frequencies) + 0.5) / count
    return basis.origin + basis.period * shares


def series_through(basis: FourierBasis, values: Tensor, width: float) -> Tensor:
    """The core (1, modes, 1) of the function with `values` at the quadrature points.

    Its two ends are joined across the domain's gap, which no CV value reaches.
    """
    points = quadrature_points(basis)
    to_seam = torch.minimum(points - basis.origin, basis.origin + basis.period - points)
    own_share = torch.sin(math.pi / 2 * (to_seam / (GAP / 2 * width)).clamp(max=1))
    joined = own_share * values + (1 - own_share) * (values[0] + values[-1]) / 2
    return (joined @ basis(points) / len(points))[None, :, None]
