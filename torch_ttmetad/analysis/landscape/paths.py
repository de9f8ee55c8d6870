"""The lowest path between two basins, on a map of one or two CVs."""

import bisect
import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import coo_matrix, csr_matrix
from scipy.sparse.csgraph import connected_components, dijkstra

from ...errors import InputError
from ..histograms import (
    PMF,
    bin_centres,
    cell_indices,
    free_energy_of,
    log_ratio_error,
    spread_error,
)
from .basins import FEW_ARRIVALS, VAGUE, count_arrivals
from .sample import Sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RESOLUTIONS = (36, 54, 72, 108, 144)  # bins along each CV
_ENOUGH_FRAMES = 50  # effective ones in the bin of the pass, for bins to be made finer
_FEW_FRAMES = 10


@dataclass(frozen=True, repr=False)
class FreeEnergyPath:
    """The path between two basins whose highest point is lowest, from `Ensemble.path`.

    Attributes:
        points: `(n, CVs)`: bin centres, from the first basin's floor to the second's. A periodic
            CV stays within its bounds, and so jumps where the path crosses them.
        free_energy: `(n,)`, above the first floor, in the unit of `pmf`.
        barrier: The highest of those.
        error: The barrier's standard error, with an allowance for the width of the bins.
        pmf: The map on which the path lies. Its CVs are the columns of `points`.
        warnings: Why the barrier cannot be trusted, if it cannot.
    """

    points: np.ndarray
    free_energy: np.ndarray
    barrier: float
    error: float
    pmf: PMF
    warnings: list[str]

    def __repr__(self) -> str:
        names = [axis.name for axis in self.pmf.axes]
        first, top, last = (
            ",".join(f"{name}={x:.4g}" for name, x in zip(names, self.points[k], strict=True))
            for k in (0, self.free_energy.argmax(), -1)
        )
        barrier = f"{self.barrier:.4g} +- {self.error:.2g} {self.pmf.energy_unit}"
        return f"barrier {barrier} at {top}, from {first} to {last}"

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the path on its map, with a star at the pass.

        Args:
            ax: Matplotlib's axes to draw on; by default those of a new pyplot figure.

        Returns:
            The axes.
        """
        from .. import plots  # matplotlib takes a while to import

        return plots.draw_path(ax or plots.new_panel(), self)


class _Map:
    """A sample's flattened bins. Two are neighbours if they share a side."""

    def __init__(self, sample: Sample, bins: int) -> None:
        self.axes, self.edges = sample.axes, sample.edges(bins)
        self.shape, size = (bins,) * len(self.axes), bins ** len(self.axes)
        self.cells = cell_indices(self.axes, sample.values, self.edges)
        totals = sample.sums(self.cells, size)
        self.depth = free_energy_of(totals)
        shares = sample.weights / np.append(np.maximum(totals, 1e-300), np.inf)[self.cells]
        squares = np.bincount(self.cells + 1, shares**2, size + 1)[1:]
        self.frames = np.where(totals > 0, 1 / np.maximum(squares, 1e-300), 0)  # effective ones
        if sample.has_grid:  # a bias has no noise, but means nothing far from its hills
            self.frames = np.bincount(self.cells[sample.walker >= 0] + 1, minlength=size + 1)[1:]
        self.centres = tuple(map(bin_centres, self.edges))
        grids = np.meshgrid(*self.centres, indexing="ij")
        self.points = np.stack(grids, axis=-1).reshape(size, -1)

        # (bins, CVs, 2): the bin on either side, or the bin itself at the end of a range.
        index, sides = np.arange(size).reshape(self.shape), []
        for k, axis in enumerate(self.axes):
            beside = np.arange(bins)[:, None] + [-1, 1]
            beside = beside % bins if axis.periodic else beside.clip(0, bins - 1)
            sides.append(np.stack([index.take(side, k).ravel() for side in beside.T], axis=-1))
        self.neighbours = np.stack(sides, axis=1)

    def graph(self, level: float) -> csr_matrix:
        """The steps between bins up to `level`. Higher ones cost far more."""
        ends = self.neighbours[:, :, 1].ravel()
        starts = np.repeat(np.arange(len(self.depth)), len(self.axes))
        height = np.maximum(self.depth[starts], self.depth[ends])
        kept = height <= level
        cost = np.exp(height[kept] * min(1, 20 / max(level, 1)))  # sums must not lose the low steps
        return coo_matrix((cost, (starts[kept], ends[kept])), (len(self.depth),) * 2).tocsr()

    def flooded(self, cell: int, level: float) -> np.ndarray:
        """The mask of the bins that can be reached from `cell` without rising above `level`."""
        labels = connected_components(self.graph(level), directed=False)[1]
        return labels == labels[cell]

    def floor_below(self, point: Sequence[float]) -> int:
        """Downhill from the nearest visited bin, and over bumps that are only noise."""
        offsets = [
            axis.shortest(self.points[:, k] - point[k]) / (edges[-1] - edges[0])
            for k, (axis, edges) in enumerate(zip(self.axes, self.edges, strict=True))
        ]
        distance = np.where(np.isfinite(self.depth), np.linalg.norm(offsets, axis=0), np.inf)
        cell = int(distance.argmin())
        if distance[cell] > max(0.05, 1 / self.shape[0]):
            raise InputError(
                f"no frame lies near {self.name(point)}; expected a point in a basin, and the "
                f"nearest frames are at {self.name(self.points[cell])}"
            )
        while True:
            around = self.neighbours[cell].ravel()
            if self.depth[around].min() >= self.depth[cell]:
                noise = min(1.0, 4 / np.sqrt(max(1, self.frames[cell])))
                around = np.flatnonzero(self.flooded(cell, self.depth[cell] + noise))
            if self.depth[around].min() >= self.depth[cell]:
                return cell
            cell = int(around[self.depth[around].argmin()])

    def route(self, first: Sequence[float], second: Sequence[float]) -> np.ndarray:
        start, end = self.floor_below(first), self.floor_below(second)
        if start == end:
            raise InputError(
                f"both points lie in the basin at {self.name(self.points[start])}; expected two "
                "basins with a barrier between them"
            )
        levels = np.unique(self.depth[np.isfinite(self.depth)])
        lowest = bisect.bisect_left(levels, True, key=lambda level: self.flooded(start, level)[end])
        if lowest == len(levels):
            raise InputError(
                f"the pass between {self.name(self.points[start])} and "
                f"{self.name(self.points[end])} was never sampled: unvisited bins part them, so "
                "the barrier is unknown; run longer, or under a stronger bias"
            )
        graph = self.graph(levels[lowest])
        toward_end = dijkstra(graph, directed=False, indices=end, return_predecessors=True)[1]
        route = [start]
        while route[-1] != end:
            route.append(toward_end[route[-1]])
        return np.array(route)

    def blur(self, cell: int) -> float:
        """How far a bin's mean is expected to lie from an extremum within it."""
        rises = np.minimum(self.depth[self.neighbours[cell]] - self.depth[cell], 10)
        return float(np.abs(rises.sum(1)).sum() / 12)

    def name(self, point: Sequence[float]) -> str:
        return ",".join(f"{axis.name}={x:.3g}" for axis, x in zip(self.axes, point, strict=True))


def _doubts(sample: Sample, grid: _Map, route: np.ndarray, top: int, error: float) -> list[str]:
    doubts, level = [], grid.depth[top]
    basin = np.full(len(grid.depth) + 1, -1)  # the last entry serves cell -1
    for k, floor in enumerate(route[[0, -1]]):
        basin[:-1][grid.flooded(floor, (grid.depth[floor] + level) / 2) & (basin[:-1] < 0)] = k
    is_frame = sample.walker >= 0
    crossings = min(count_arrivals(basin[grid.cells[is_frame]], sample.walker[is_frame], 2))
    if grid.frames[top] < _FEW_FRAMES or crossings < FEW_ARRIVALS or error > VAGUE:
        doubts.append(
            f"the pass at {grid.name(grid.points[top])} was hardly sampled (effective frames in "
            f"its bin: {grid.frames[top]:.0f}, crossings each way: {crossings}), so the barrier "
            "may be off by far more than its error; run longer, or under a stronger bias"
        )
    # Sampling should end only on ground that is higher than the pass.
    is_last = np.isinf(grid.depth[grid.neighbours]).any((1, 2)) & (grid.frames < _FEW_FRAMES)
    is_open = is_last & grid.flooded(top, level) & (grid.depth < level - 3)
    if is_open.any():
        lowest = np.where(is_open, grid.depth, np.inf).argmin()
        doubts.append(
            f"the frames end at {grid.name(grid.points[lowest])}, {level - grid.depth[lowest]:.1f} "
            "kT below the pass, so a lower path may lie where the run never went"
        )
    return doubts


def find_path(
    sample: Sample, first: Sequence[float], second: Sequence[float], bins: int | None
) -> FreeEnergyPath:
    """In kT. Without `bins`, they are made finer for as long as the pass keeps enough frames."""
    grid = _Map(sample, bins or _RESOLUTIONS[0])
    route = grid.route(first, second)
    with contextlib.suppress(InputError):  # gaps have opened
        for count in () if bins else _RESOLUTIONS[1:]:
            finer = _Map(sample, count)
            # From the same floors: finer bins show more dips on the way down.
            again = finer.route(*grid.points[route[[0, -1]]])
            if finer.frames[again[finer.depth[again].argmax()]] < _ENOUGH_FRAMES:
                break
            grid, route = finer, again

    size, start, top = len(grid.depth), route[0], route[grid.depth[route].argmax()]
    noise = sample.errors(grid.cells, size, lambda sums: log_ratio_error(sums, sums[:, start]))[top]
    error = float(np.hypot(noise, grid.blur(start) + grid.blur(top)))
    errors = sample.errors(grid.cells, size, spread_error).reshape(grid.shape)
    pmf = PMF(grid.axes, grid.centres, grid.depth.reshape(grid.shape), errors)
    profile = grid.depth[route] - grid.depth[start]
    doubts = _doubts(sample, grid, route, top, noise)
    return FreeEnergyPath(grid.points[route], profile, float(profile.max()), error, pmf, doubts)
