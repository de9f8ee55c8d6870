"""The weighted frames of one run or of several, in some of their CVs."""

from collections.abc import Callable, Sequence

import numpy as np

from ..frames import columns_of
from ..free_energies import check_is_whole
from ..histograms import BLOCK_COUNTS, grouped_sums, time_blocks
from ..pooling import common_bins
from ..weights import WeightedRun, normalised
from .from_bias import density_on_grid, is_read_from_bias


class Sample:
    """Each run has the same weight, and the walls on these CVs are taken out.

    Where a free energy is read from the bias, points of a grid carry the weights, and have the
    walker -1. The frames then only tell where the run went.
    """

    def __init__(self, runs: Sequence[WeightedRun], names: Sequence[str]) -> None:
        self._runs = runs
        self.axes = tuple(common_bins(runs, name, 2)[0] for name in names)
        values, weights, walkers, first_walker = [], [], [], 0
        for run in runs:
            columns = columns_of(run.folder.axes, names)
            values.append(run.frames.values[:, columns])
            walkers.append(run.frames.walker + first_walker)
            first_walker = walkers[-1].max() + 1
            if is_read_from_bias(run.folder):
                check_is_whole(run)
                grid, log_density = density_on_grid(run.folder)
                values.append(grid[:, columns])
                walkers.append(np.full(len(grid), -1))
                weights.append(np.append(np.zeros(len(run.frames)), normalised(log_density)))
            else:
                weights.append(normalised(run.log_weights_without_walls(names)))
        self.values, self.weights, self.walker = map(np.concatenate, (values, weights, walkers))
        self.has_grid = bool((self.walker < 0).any())
        if len(runs) > 1:
            self._groupings = [np.repeat(np.arange(len(runs)), list(map(len, weights)))]
        elif self.has_grid:
            self._groupings = []
        else:
            self._groupings = [time_blocks(len(self.weights), count) for count in BLOCK_COUNTS]

    def edges(self, bins: int) -> list[np.ndarray]:
        return [common_bins(self._runs, axis.name, bins)[1] for axis in self.axes]

    def sums(self, cells: np.ndarray, n_cells: int, values: np.ndarray | float = 1.0) -> np.ndarray:
        """The weighted sum of `values` in each cell, without the frames of cell -1."""
        return np.bincount(cells + 1, self.weights * values, n_cells + 1)[1:]

    def errors(
        self, cells: np.ndarray, n_cells: int, error_of: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """`error_of` the (groups, cells) weights of runs or of blocks of time, or else NaN."""
        errors = [error_of(grouped_sums(g, cells, self.weights, n_cells)) for g in self._groupings]
        return np.max(errors, axis=0) if errors else np.full(n_cells, np.nan)
