"""What every term of the bias has."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor, nn

from .hill_train import HillTrain
from .rescaling import Rescaling


@dataclass(frozen=True)
class HillFile:
    """A text file for some of a term's hills."""

    name: str
    cvs: tuple[int, ...]
    sigma: tuple[float, ...]
    heights: dict[int, tuple[int, ...]]  # the term's components that it lists, with their CVs
    bias_factor: float


class BiasTerm(nn.Module):
    """One summand of the bias: points of the domain (batch, D) -> energy (batch).

    It combines `n_components` biases. Each deposition adds a hill to every one of them, so a
    deposition is a point and `n_components` heights. What a term has learned is its state dict.
    `forward`, `components` and `combine` must be scriptable.
    """

    n_components = 1

    def __init__(self, height: float, bias_factor: float, kT: float) -> None:
        super().__init__()
        self.height, self.bias_factor, self.kT = height, bias_factor, kT

    def forward(self, points: Tensor) -> Tensor:
        return self.combine(self.components(points))

    def components(self, points: Tensor) -> Tensor:
        """(batch, D) -> (batch, n_components)."""
        raise NotImplementedError

    def combine(self, components: Tensor) -> Tensor:
        return components.sum(-1)

    def takes_hills(self) -> bool:
        """A term that does not may still hold the bias that a run started from."""
        return self.height > 0

    def hill_heights(self, points: Tensor, energy: Tensor | None) -> Tensor:
        """(hills, n_components) for hills that fall together. `energy` is the term's, if known."""
        raise NotImplementedError

    def add_hills(self, points: Tensor, heights: Tensor) -> None:
        raise NotImplementedError

    def trains(self) -> list[HillTrain]:
        """The parts that need compressing."""
        return []

    def hill_files(self, is_alone: bool) -> list[HillFile]:
        """`is_alone` if no other term takes hills."""
        raise NotImplementedError

    def description(self) -> str:
        """A few words for the report."""
        raise NotImplementedError

    def probe_points(self) -> Tensor:
        """(n, D) points at which a copy of this term must agree with it."""
        raise NotImplementedError

    def adopt(self, source: Self, rescaling: Rescaling) -> None:
        """Take over what `source` has learned. This term is fresh."""
        raise NotImplementedError

    def check_state(self, state_dict: Mapping[str, Tensor], prefix: str) -> None:
        """Refuse a state that would mean something else in this term."""

    def tempered(self, bias: Tensor) -> Tensor:
        # A compressed bias can dip below zero, which must not raise a hill.
        return self.height * torch.exp(bias.clamp(min=0) / (self.kT * (1 - self.bias_factor)))
