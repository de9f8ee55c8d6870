"""Compiled: one walker's hill on dense blocks. ParallelTerm defines it.

Torch takes as long for one such hill as a small molecule takes for a hundred steps.
"""

import math
from functools import cache
from typing import Any

import numpy as np
import torch

from ...bias.learned import LearnedBias
from ...bias.parallel import TALLEST_RISE, ParallelTerm
from ..layout import axis_at, plan_at
from ..native import (
    address,
    cached_c_function,
    compiled,
    doubles,
    fill,
    record,
    record_reader,
    singles,
)
from .parallel import PAIR, TILE, CompiledParallel, block_at, parallel_at

# One block's arrays in float64, each (rows, n_columns).
SERIES = record("coefficients envelopes amplitudes n_columns", "height_scale")
DEPOSIT = record("plan parallel series heights waves width", "height tempering tallest")
_series_at, _deposit_at = record_reader(SERIES), record_reader(DEPOSIT)


@compiled
def _set_waves(plan: Any, deposit: Any) -> None:
    for k in range(plan.n_axes):
        waves = doubles(deposit.waves + 8 * k * deposit.width)
        angle = 2 * math.pi * axis_at(plan.axes, k).turn
        waves[0] = 1.0
        for j in range(1, deposit.width // 2 + 1):
            waves[2 * j - 1], waves[2 * j] = math.cos(j * angle), math.sin(j * angle)


@compiled
def _add_hill(deposit: Any, block: Any, series: Any, height: float) -> None:
    first = doubles(deposit.waves + 8 * block.first * deposit.width)
    second = doubles(deposit.waves + 8 * block.second * deposit.width)
    coefficients = doubles(series.coefficients)
    envelopes, amplitudes = doubles(series.envelopes), doubles(series.amplitudes)
    for row in range(block.n_rows):
        weight, at = height * first[row], row * series.n_columns
        if block.kind != PAIR:
            coefficients[at] += weight * envelopes[at]
            doubles(block.data)[at] = coefficients[at] * amplitudes[at]
            continue
        for tile in range(block.n_tiles):
            table, start = singles(block.data + 4 * (tile * block.n_rows + row) * TILE), tile * TILE
            for column in range(start, min(start + TILE, series.n_columns)):
                coefficients[at + column] += weight * second[column] * envelopes[at + column]
                table[column - start] = coefficients[at + column] * amplitudes[at + column]


@cache
def _deposit_kernel() -> Any:
    def deposit_hill(where: int) -> None:
        deposit = _deposit_at(where, 0)
        term = parallel_at(deposit.parallel, 0)
        _set_waves(plan_at(deposit.plan, 0), deposit)
        for k in range(term.n_blocks):
            block, series = block_at(term.blocks, k), _series_at(deposit.series, k)
            tempered = deposit.height * math.exp(max(block.energy, 0.0) * deposit.tempering)
            height = min(tempered * block.share * series.height_scale, deposit.tallest)
            doubles(deposit.heights)[k] = height
            _add_hill(deposit, block, series, height)

    return cached_c_function("void(int64)", deposit_hill)


def takes_compiled_hills(bias: LearnedBias) -> bool:
    """Whether all hills go to dense blocks, whose coefficients the kernel can hold exactly."""
    terms, like = bias.learning_terms(), bias.domain.margin
    is_dense = [type(term) for term in terms] == [ParallelTerm] and not terms[0].trains()
    return is_dense and like.dtype == torch.float64 and like.device.type == "cpu"


class CompiledHills:
    """Adds to the kernel's tables and to a copy of the coefficients, which the term then gets."""

    def __init__(self, bias: LearnedBias, layout: CompiledParallel, plan: np.ndarray) -> None:
        term = layout.term
        self._bias, self._term, self.revision = bias, term, -1
        self.heights = np.zeros((1, bias.n_heights()))
        self._series = series = np.zeros(term.n_components, SERIES)
        series["height_scale"] = term.height_scales.numpy()
        self._groups = []
        for group in layout.dense_groups():
            arrays = {
                name: getattr(group, name).numpy().copy()
                for name in ("coefficients", "envelopes", "amplitudes")
            }
            for name, array in arrays.items():
                series[name][group.places] = [address(part) for part in array]
            series["n_columns"][group.places] = math.prod(group.envelopes.shape[2:])
            self._groups.append((group, arrays))
        self._waves = np.zeros(term.frequencies.shape)
        self._record = np.zeros(1, DEPOSIT)
        fill(self._record, plan=plan, parallel=layout.record, series=series)
        fill(self._record, heights=self.heights[0, bias.height_columns()["parallel"]])
        fill(self._record, waves=self._waves, width=self._waves.shape[1], height=term.height)
        fill(self._record, tempering=1 / (term.kT * (1 - term.bias_factor)))
        fill(self._record, tallest=TALLEST_RISE * term.kT if term.has_blocks else math.inf)
        self.kernel, self.address = _deposit_kernel(), address(self._record)

    def deposit(self) -> np.ndarray:
        """Where the kernel has last evaluated the present bias. Returns (1, heights)."""
        self.catch_up()
        self.kernel.ctypes(self.address)
        self.publish(1)
        return self.heights

    def catch_up(self) -> None:
        """With whatever else has changed the term."""
        if self.revision != self._bias.revision:
            self.revision = self._bias.revision
            for group, arrays in self._groups:
                arrays["coefficients"][:] = group.coefficients.cpu().numpy()

    def publish(self, count: int) -> None:
        """Give the term the hills of the last `count` calls of `kernel`."""
        for group, arrays in self._groups:
            copy = torch.from_numpy(arrays["coefficients"].copy())
            group.set_coefficients(copy.to(group.envelopes))
        self._term.count_hills(count)
        self.revision = self._bias.revision = self._bias.revision + 1
