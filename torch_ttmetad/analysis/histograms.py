"""Free energies from weighted frames, with block standard errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import stdtrit

from ..cvs.base import Axis
from ..errors import InputError, whole_number
from ..limits import MAX_PMF_BINS
from .defaults import ENERGY_UNIT

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Short blocks give a steadier error, long ones see slower changes. The larger error counts.
BLOCK_COUNTS = (16, 6)


@dataclass(frozen=True)
class PMF:
    """A potential of mean force: the free energy along one or two CVs, from `Ensemble.pmf`.

    Attributes:
        axes: For each CV its `name`, its bounds `lower` and `upper`, and whether it is `periodic`.
        centres: For each CV the `(bins,)` bin centres, in the run's length unit or in radians.
        free_energy: `(bins,)`, or `(bins, bins)` with the first CV along the first axis. Its
            minimum is 0, and it is `inf` where no frame lies.
        error: Of the same shape: the standard error of a bin's difference from the lowest bin,
            widened so that two errors cover 95%. It is NaN if the PMF was read from a bias.
        energy_unit: Of `free_energy` and `error`.
        kT: The thermal energy in that unit.
        length_unit: The run's, if it has a name.
    """

    axes: tuple[Axis, ...]
    centres: tuple[np.ndarray, ...]
    free_energy: np.ndarray
    error: np.ndarray
    energy_unit: str = ENERGY_UNIT
    kT: float = 1.0
    length_unit: str | None = None

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw a curve with a band of two errors, or a map with contours.

        Args:
            ax: Matplotlib's axes to draw on; by default those of a new pyplot figure.

        Returns:
            The axes.
        """
        from . import plots  # matplotlib takes a while to import

        return plots.draw_pmf(ax or plots.new_panel(), self)


def check_bins(bins: int, dimension: int) -> None:
    if not 1 <= dimension <= 2:
        raise InputError(f"a PMF runs along one or two CVs, found {dimension}")
    if whole_number(bins, "bins", 2) ** dimension > MAX_PMF_BINS:
        raise InputError(
            f"bins: found {bins**dimension:,} in all, but the limit is {MAX_PMF_BINS:,}"
        )


def bin_edges(axis: Axis, values: np.ndarray, bins: int) -> np.ndarray:
    """Over the bounds, or over the values where there are none."""
    if math.isfinite(axis.span):
        return np.linspace(axis.lower, axis.upper, bins + 1)
    return np.histogram_bin_edges(values, bins)


def bin_centres(edges: np.ndarray) -> np.ndarray:
    centres = (edges[1:] + edges[:-1]) / 2
    return np.where(np.abs(centres) < 1e-9 * (edges[1] - edges[0]), 0.0, centres)  # not 2e-16


def bin_indices(axis: Axis, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """-1 outside the edges."""
    bins = len(edges) - 1
    place = (values - edges[0]) * (bins / (edges[-1] - edges[0]))
    if axis.periodic:
        return np.floor(place).astype(np.int64) % bins
    inside = (values >= edges[0]) & (values <= edges[-1])
    return np.where(inside, np.minimum(place, bins - 1), -1).astype(np.int64)


def grouped_sums(
    groups: np.ndarray, cells: np.ndarray, weights: np.ndarray, n_cells: int
) -> np.ndarray:
    """(groups, cells) sums of the weights, without the frames of cell -1."""
    n_groups = int(groups.max()) + 1
    sums = np.bincount(groups * (n_cells + 1) + cells + 1, weights, n_groups * (n_cells + 1))
    return sums.reshape(n_groups, -1)[:, 1:]


def time_blocks(n_frames: int, blocks: int) -> np.ndarray:
    return np.arange(n_frames) * min(blocks, n_frames) // n_frames


def free_energy_of(sums: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(sums > 0, np.log(sums.max() / sums), np.inf)


def log_ratio_error(numerators: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """The standard error of ln(sum of numerators / sum of denominator), over blocks in axis 0.

    Widened by Student's t, so that two errors cover 95% although the blocks are few.
    """
    blocks = len(denominator)
    if blocks < 2:
        return np.full(numerators.shape[1:], np.inf)
    with np.errstate(divide="ignore", invalid="ignore"):
        deviations = numerators / numerators.sum(0) - (denominator / denominator.sum())[:, None]
    error = np.sqrt((deviations**2).sum(0) * blocks / (blocks - 1))
    return np.nan_to_num(error * stdtrit(blocks - 1, 0.97725) / 2, nan=np.inf)


def spread_error(sums: np.ndarray) -> np.ndarray:
    """Of each bin's free energy, from the (groups, bins) weights of independent groups.

    A PMF gives differences from the lowest bin; that bin has the error of its share.
    """
    references = (sums[:, sums.sum(0).argmax()], sums.sum(1))
    return np.maximum(*(log_ratio_error(sums, reference) for reference in references))


def weighted_difference(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """ln(sum of first / sum of second) and its error; both hold a weight for each frame."""
    errors = []
    for count in BLOCK_COUNTS:
        blocks = time_blocks(len(first), count)
        sums = np.bincount(blocks, first)[:, None]
        errors.append(log_ratio_error(sums, np.bincount(blocks, second))[0])
    return float(np.log(first.sum() / second.sum())), float(max(errors))


def cell_indices(
    axes: Sequence[Axis], columns: np.ndarray, edges: Sequence[np.ndarray]
) -> np.ndarray:
    """Each frame's place in the flattened bins, or -1 outside them."""
    cells = np.zeros(len(columns), dtype=np.int64)
    for axis, values, edge in zip(axes, columns.T, edges, strict=True):
        index = bin_indices(axis, values, edge)
        cells = np.where((index < 0) | (cells < 0), -1, cells * (len(edge) - 1) + index)
    if not (cells >= 0).any():
        raise InputError(f"no frame lies within the bounds of {' and '.join(a.name for a in axes)}")
    return cells


def weighted_pmf(
    axes: Sequence[Axis], columns: np.ndarray, log_weights: np.ndarray, edges: Sequence[np.ndarray]
) -> PMF:
    shape, cells = [len(edge) - 1 for edge in edges], cell_indices(axes, columns, edges)
    weights = np.exp(np.minimum(log_weights - log_weights[cells >= 0].max(), 0))
    totals, error = np.bincount(cells + 1, weights, math.prod(shape) + 1)[1:], np.zeros(1)
    for count in BLOCK_COUNTS:
        sums = grouped_sums(time_blocks(len(cells), count), cells, weights, len(totals))
        error = np.maximum(error, spread_error(sums))
    centres = tuple(bin_centres(edge) for edge in edges)
    return PMF(tuple(axes), centres, free_energy_of(totals).reshape(shape), error.reshape(shape))
