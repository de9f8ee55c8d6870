"""Hills along all CVs at once, as in arXiv:2603.13549."""

from collections.abc import Sequence
from typing import Self

from torch import Tensor

from .hill_train import HillTrain
from .rescaling import Rescaling
from .term import BiasTerm, HillFile


class JointTerm(BiasTerm):
    def __init__(
        self,
        hill_train: HillTrain,
        sigma: Sequence[float],
        height: float,
        bias_factor: float,
        kT: float,
    ) -> None:
        super().__init__(height, bias_factor, kT)
        self.hill_train, self.sigma = hill_train, list(sigma)

    def components(self, points: Tensor) -> Tensor:
        return self.hill_train(points).unsqueeze(-1)

    def hill_heights(self, points: Tensor, energy: Tensor | None) -> Tensor:
        return self.tempered(self.hill_train.in_chunks(points) if energy is None else energy)[
            :, None
        ]

    def add_hills(self, points: Tensor, heights: Tensor) -> None:
        self.hill_train.hills.append(points, heights[:, 0])

    def trains(self) -> list[HillTrain]:
        return [self.hill_train]

    def hill_files(self, is_alone: bool) -> list[HillFile]:
        cvs, sigma = tuple(self.hill_train.cvs), tuple(self.sigma)
        return [
            HillFile("HILLS", cvs, sigma, {0: cvs} if self.takes_hills() else {}, self.bias_factor)
        ]

    def description(self) -> str:
        return f"joint hills (bias factor {self.bias_factor:g})"

    def probe_points(self) -> Tensor:
        return self.hill_train.visited()

    def adopt(self, source: Self, rescaling: Rescaling) -> None:
        self.hill_train.adopt(source.hill_train, rescaling)
