"""A function of many variables as a tensor train of Fourier coefficients."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .basis import FourierBasis


class ResizableModule(nn.Module):
    """A module whose buffers named in `resizable` take the shape of those it is loaded from."""

    resizable: tuple[str, ...] = ()

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any, **more: Any) -> None:
        for name in self.resizable:
            if prefix + name in state_dict:
                setattr(self, name, getattr(self, name).new_empty(state_dict[prefix + name].shape))
        super()._load_from_state_dict(state_dict, prefix, *rest, **more)


class Core(ResizableModule):
    """One variable's basis, and its coefficients as (left rank, mode, right rank)."""

    resizable = ("coefficients",)
    coefficients: Tensor

    def __init__(self, basis: FourierBasis) -> None:
        super().__init__()
        self.basis = basis
        self.register_buffer("coefficients", torch.zeros(1, basis.size, 1, dtype=torch.float64))

    def forward(self, left: Tensor, x: Tensor) -> Tensor:
        """Carry (batch, left rank) through this core at `x`, to (batch, right rank)."""
        by_mode = (left @ self.coefficients.flatten(1)).unflatten(1, self.coefficients.shape[1:])
        return (self.basis(x).unsqueeze(1) @ by_mode).squeeze(1)


class TensorTrain(nn.Module):
    """Starts as zero. Smoothing acts in evaluation only, so that it never compounds."""

    def __init__(self, bases: Sequence[FourierBasis]) -> None:
        super().__init__()
        self.cores = nn.ModuleList(Core(basis) for basis in bases)

    def forward(self, x: Tensor) -> Tensor:
        """(batch, D) -> (batch)."""
        columns = x.unbind(1)
        left = torch.ones_like(x[:, :1])
        for k, core in enumerate(self.cores):
            left = core(left, columns[k])
        return left.squeeze(1)

    def _cores(self) -> list[Core]:
        return [core for core in self.cores if isinstance(core, Core)]

    def bases(self) -> list[FourierBasis]:
        return [core.basis for core in self._cores()]

    def sizes(self) -> list[int]:
        return [basis.size for basis in self.bases()]

    def coefficients(self) -> list[Tensor]:
        return [core.coefficients for core in self._cores()]

    def set_coefficients(self, tensors: Sequence[Tensor]) -> None:
        for core, tensor in zip(self._cores(), tensors, strict=True):
            core.coefficients = tensor.to(core.coefficients).contiguous()

    def ranks(self) -> list[int]:
        return [tensor.shape[2] for tensor in self.coefficients()[:-1]]
