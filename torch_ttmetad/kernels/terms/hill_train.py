"""A HillTrain laid out for the kernel, and its compiled value."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...bias.hill_train import HillTrain
from ...tt.basis import FourierBasis
from ..layout import axis_at
from ..native import LANES, address, aligned_zeros, compiled, doubles, fill
from .hills import PACKS_AT_ONCE, narrow_hills, wide_hills
from .layout import CORE, SCRATCH_PART, TRAIN, core_at
from .train import evaluate_train


@compiled
def hill_train_energy(plan: Any, train: Any) -> float:
    """Leaves the gradient in the train's `slopes`."""
    for k in range(train.n_cores):
        core = core_at(train.cores, k)
        core.turn = axis_at(plan.axes, core.cv).turn
    energy = evaluate_train(train)
    return energy + (wide_hills(train) if train.n_images else narrow_hills(train))


@compiled
def add_train_slopes(plan: Any, train: Any, share: float) -> None:
    for k in range(train.n_cores):
        doubles(plan.gradients)[core_at(train.cores, k).cv] += share * doubles(train.slopes)[k]


def _to_spline(basis: FourierBasis) -> Tensor:
    """(knots + 3, modes): Fourier coefficients -> those of the interpolating cubic B-spline."""
    knots = max(128, 6 * basis.size)
    spacing = basis.period / knots
    frequencies, phases = basis.frequencies.cpu().double(), basis.phases.cpu().double()
    places = spacing * torch.arange(-1, knots + 2, dtype=torch.float64, device="cpu")
    waves = torch.cos(places[:, None] * frequencies - phases)
    return waves * basis.smoothed_amplitudes.cpu() * 3 / (2 + torch.cos(frequencies * spacing))


class CompiledTrain:
    def __init__(self, source: HillTrain) -> None:
        self._source, count, bases = source, len(source.cvs), source.tensor_train.bases()
        self._scratch, self._slopes = aligned_zeros(4 * SCRATCH_PART), np.zeros(count)
        self._hills = aligned_zeros(0, count + 1, LANES)
        self._hills_laid_out = 0
        self._splines = [_to_spline(basis) for basis in bases]
        self._tabulated: list[Tensor] = []
        self._tables: list[np.ndarray] = []
        self._origins, self._periods = np.array([(b.origin, b.period) for b in bases]).T
        self._cores = np.zeros(count, CORE)
        self._cores["cv"], self._cores["sharpness"] = source.cvs, source.hills.sharpness.tolist()
        self.record = np.zeros(1, TRAIN)
        fill(self.record, n_cores=count, cores=self._cores, n_images=source.hills.images)
        fill(self.record, scratches=self._scratch, slopes=self._slopes)

    def refresh(self) -> None:
        cores = self._source.tensor_train.coefficients()
        # Whatever empties the pending hills also replaces the cores.
        if not self._tabulated or cores[0] is not self._tabulated[0]:
            self._tabulate(cores)
            self._hills[:] = 0
            self._hills_laid_out = 0
            fill(self.record, n_hill_packs=0, is_zero=not cores[0].any())
        if self._source.n_pending() > self._hills_laid_out:
            self._lay_out_hills()

    def _tabulate(self, cores: list[Tensor]) -> None:
        self._tabulated, self._tables = cores, []
        for row, spline, core in zip(self._cores, self._splines, cores, strict=True):
            left, modes, right = core.shape
            packs = -(-right // LANES)
            padded = torch.nn.functional.pad(core.cpu().double(), (0, packs * LANES - right))
            by_mode = padded.reshape(left, modes, packs, LANES).permute(1, 2, 0, 3).flatten(1)
            # The last two rows are the kernel's working memory.
            table = aligned_zeros(len(spline) + 2, by_mode.shape[1])
            table[:-2] = (spline @ by_mode).numpy()
            self._tables.append(table)
            row["tables"], row["products"] = address(table), address(table[-2])
            row["slopes"], row["n_knots"] = address(table[-1]), len(spline) - 3
            row["left_rank"], row["right_packs"] = left, packs

    def _lay_out_hills(self) -> None:
        hills = self._source.hills
        first, count = self._hills_laid_out, len(hills.heights)
        packs = -(-count // LANES)
        if packs > len(self._hills):
            room = PACKS_AT_ONCE * math.ceil(2 * packs / PACKS_AT_ONCE)
            grown = aligned_zeros(room, *self._hills.shape[1:])
            grown[: len(self._hills)] = self._hills
            self._hills = grown
            fill(self.record, hills=grown)
        pack, lane = np.divmod(np.arange(first, count), LANES)
        turns = (hills.centres.cpu().numpy()[first:] - self._origins) / self._periods
        self._hills[pack, :-1, lane] = turns % 1.0
        self._hills[pack, -1, lane] = hills.heights.cpu().numpy()[first:] * hills.lowering
        self._hills_laid_out = count
        fill(self.record, n_hill_packs=packs, is_zero=False)
