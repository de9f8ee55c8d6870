"""The modules that exported files hold."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..bias.learned import LearnedBias
from ..bias.walls import Walls
from ..cvs.base import check_floating
from ..metadynamics import TTMetadynamics


class FromCVs(nn.Module):
    """(..., CVs) -> (...). The CVs are the biased ones, then any logged ones that walls need."""

    scales: Tensor

    def __init__(
        self, bias: LearnedBias, walls: Walls, scales: Sequence[float], energy_scale: float
    ) -> None:
        super().__init__()
        self.bias, self.walls, self.energy_scale = bias, walls, energy_scale
        self.width = len(scales)
        self.register_buffer("scales", torch.tensor(scales, dtype=torch.float64, device="cpu"))

    def forward(self, values: Tensor) -> Tensor:
        if values.dim() == 0 or values.shape[-1] != self.width:
            raise ValueError(
                f"CV values: expected shape (..., {self.width}), got {list(values.shape)}"
            )
        check_floating(values, "CV values")
        own = values.to(self.scales.dtype) * self.scales
        energy = self.bias(own[..., : self.bias.dimension]) + self.walls(own)
        return (energy * self.energy_scale).to(values.dtype)


class FromPositions(nn.Module):
    """(..., n_atoms, 3) and an optional box -> (...)."""

    def __init__(self, metad: TTMetadynamics, length_scale: float, energy_scale: float) -> None:
        super().__init__()
        self.metad, self.length_scale, self.energy_scale = metad, length_scale, energy_scale

    def forward(self, positions: Tensor, box: Tensor | None = None) -> Tensor:
        check_floating(positions, "positions")
        if box is not None:
            box = box * self.length_scale
        return self.metad(positions * self.length_scale, box) * self.energy_scale


class _Preset(nn.Module):
    def __init__(self, inner: nn.Module) -> None:
        super().__init__()
        self.inner = inner


class ForPlumed(_Preset):
    """PYTORCH_MODEL: (1, D) -> (1, 1)."""

    def forward(self, values: Tensor) -> Tensor:
        return self.inner(values).unsqueeze(-1)


class WithoutBox(_Preset):
    """OpenMM-Torch: (n_atoms, 3) -> a scalar."""

    def forward(self, positions: Tensor) -> Tensor:
        return self.inner(positions, None)


class WithBox(_Preset):
    """OpenMM-Torch with periodic boundaries: (n_atoms, 3) and (3, 3) -> a scalar."""

    def forward(self, positions: Tensor, box: Tensor) -> Tensor:
        return self.inner(positions, box)
