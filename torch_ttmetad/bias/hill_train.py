"""Hills along several CVs at once: a tensor train, and those that wait to join it."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn

from ..errors import RunError
from ..tt.sketch import sketch_hills
from ..tt.train import TensorTrain
from .compression import Compression, Compressor, subsample
from .hills import PendingHills
from .rescaling import Rescaling

_NEW_PROBES = 256
_TRAIN_CHUNK = 512


class HillTrain(nn.Module):
    """Points along its own `cvs`, (batch, len(cvs)) -> energy (batch)."""

    def __init__(
        self,
        cvs: Sequence[int],
        tensor_train: TensorTrain,
        hills: PendingHills,
        compressor: Compressor,
    ) -> None:
        super().__init__()
        self.cvs = list(cvs)
        self.tensor_train, self.hills, self.compressor = tensor_train, hills, compressor

    def forward(self, x: Tensor) -> Tensor:
        return self.tensor_train(x) + self.hills(x)

    def in_chunks(self, x: Tensor) -> Tensor:
        """`forward` in bounded memory."""
        train = torch.cat([self.tensor_train(chunk) for chunk in x.split(_TRAIN_CHUNK)])
        return train + self.hills.sum_in_chunks(x, self.hills.centres, self.hills.heights)

    def n_pending(self) -> int:
        return len(self.hills.heights)

    def compress(self) -> Compression:
        """Move the pending hills into the train."""
        hills, train, compressor = self.hills, self.tensor_train, self.compressor
        settings, draw = compressor.settings, len(compressor.counts)
        cores, capped = sketch_hills(
            train, hills.centres, hills.sigma, hills.heights, settings, draw
        )
        if not all(core.isfinite().all() for core in cores):
            raise RunError("the compression gave a train that is not finite; the bias is unchanged")
        new_probes = subsample(hills.centres, _NEW_PROBES)
        probes = torch.cat([compressor.visited, new_probes])
        before, added = self.in_chunks(probes), self.n_pending()
        train.set_coefficients(cores)
        hills.clear()
        compressor.remember(new_probes, added)
        return compressor.record(added, train(probes) - before, capped, train.ranks())

    def visited(self) -> Tensor:
        """A sample of the hills' centres."""
        return torch.cat([self.compressor.visited, self.hills.centres[-_NEW_PROBES:]])

    def adopt(self, source: Self, rescaling: Rescaling) -> None:
        """Pending hills of another shape are compressed first, in `source`."""
        ours, theirs, scales = self.hills, source.hills, rescaling.scales[self.cvs]
        bases = list(
            zip(self.cvs, self.tensor_train.bases(), source.tensor_train.bases(), strict=True)
        )
        if all(rescaling.keeps_domain(*axis) for axis in bases) and all(
            torch.allclose(*pair, rtol=1e-9, atol=0.0)
            for pair in ((ours.sigma, theirs.sigma * scales), (ours.sharpness, theirs.sharpness))
        ):
            ours.append(theirs.centres * scales, theirs.heights * rescaling.energy)
        elif source.n_pending():
            source.compress()
        first, *rest = (
            rescaling.projection(*axis) @ core
            for axis, core in zip(bases, source.tensor_train.coefficients(), strict=True)
        )
        self.tensor_train.set_coefficients([first * rescaling.energy, *rest])
        self.compressor.visited = source.compressor.visited * scales
        self.compressor.counts = source.compressor.counts.clone()
        self.compressor.errors = source.compressor.errors * rescaling.energy
