"""The bias that metadynamics learns: train + pending hills + parallel bias."""

import torch
from torch import Tensor, nn

from ..cvs.base import check_floating
from ..tt.train import TensorTrain
from .domain import Domain
from .hills import PendingHills
from .parallel import ParallelTerm

# Entries of the largest temporary when many points are evaluated: a CPU's cache holds it.
_CHUNK_ENTRIES = 60_000


class LearnedBias(nn.Module):
    """CV values (..., D) -> energy (...). Computes in its own dtype and answers in the input's."""

    def __init__(
        self,
        domain: Domain,
        tensor_train: TensorTrain,
        hills: PendingHills,
        parallel: ParallelTerm | None,
    ) -> None:
        super().__init__()
        self.dimension = len(domain.periods)
        self.domain = domain
        self.tensor_train = tensor_train
        self.hills = hills
        self.parallel = parallel

    def points(self, values: Tensor) -> Tensor:
        """Checked values as (batch, D) points of the domain."""
        if values.dim() == 0 or values.shape[-1] != self.dimension:
            raise ValueError(
                f"CV values: expected shape (..., {self.dimension}), got {list(values.shape)}"
            )
        check_floating(values, "CV values")
        like = self.hills.sigma
        if values.device != like.device:
            raise ValueError(f"CV values: expected device {like.device}, got {values.device}")
        return self.domain(values.reshape(-1, self.dimension).to(like.dtype))

    def joint(self, points: Tensor) -> Tensor:
        return self.tensor_train(points) + self.hills(points)

    def forward(self, values: Tensor) -> Tensor:
        points = self.points(values)
        energy = self.joint(points)
        if self.parallel is not None:
            energy = energy + self.parallel(points)
        return energy.reshape(values.shape[:-1]).to(values.dtype)

    def joint_in_chunks(self, points: Tensor) -> Tensor:
        """`joint` in bounded memory."""
        entries = _CHUNK_ENTRIES if points.device.type == "cpu" else 500 * _CHUNK_ENTRIES
        rows = max(1, entries // max(1, self.hills.centres.numel()))
        if len(points) <= min(rows, 512):
            return self.joint(points)
        train = torch.cat([self.tensor_train(chunk) for chunk in points.split(512)])
        return train + torch.cat([self.hills(chunk) for chunk in points.split(rows)])
