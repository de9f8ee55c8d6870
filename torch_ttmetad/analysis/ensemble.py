"""A run's frames with the weights that undo its bias."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ..cvs.base import Axis, CollectiveVariable
from ..errors import InputError, real_number, suggest, warn
from ..io.files import PathLike
from ..store.run_folder import RunFolder
from .basins import FEW_ARRIVALS, count_arrivals
from .frames import read_frames
from .histograms import (
    PMF,
    bin_edges,
    check_bins,
    weighted_difference,
    weighted_pmf,
)
from .offsets import NO_OFFSETS, estimate_offsets

if TYPE_CHECKING:
    from .trajectory import FrameWeights

METHODS = ("itre", "simple")
DEFAULT_DISCARD = 0.1
Region = Mapping[str, Sequence[float]]


def columns_of(axes: Sequence[Axis], names: Sequence[str]) -> list[int]:
    known = [axis.name for axis in axes]
    for name in names:
        if name not in known:
            raise InputError(f"the run has no CV named '{name}'; {suggest(str(name), known)}")
    if len(set(names)) < len(names):
        raise InputError(f"expected different CVs, found {list(names)}")
    return [known.index(name) for name in names]


class Ensemble:
    """Frames of all walkers, in the run's units. Walls count as part of the system.

    names: of the CVs, biased and then logged.  values: (frames, CVs).
    time, walker, weights: (frames); the weights sum to 1.
    """

    def __init__(self, folder: RunFolder, discard: float, method: str, until: float) -> None:
        if method not in METHODS:
            raise InputError(f"weights: unknown method '{method}'; {suggest(method, METHODS)}")
        if not 0 <= real_number(discard, "discard") < 1:
            raise InputError(f"discard: expected a fraction from 0 to below 1, found {discard:g}")
        self._folder, self._discard, self._method = folder, discard, method
        self._axes = folder.axes
        self.names = [axis.name for axis in folder.axes]
        self._whole_run, self._hills = read_frames(folder)
        if np.isfinite(until):
            self._whole_run = self._whole_run[self._whole_run.time <= until]
        self._frames = self._whole_run[int(discard * len(self._whole_run)) :]
        if not len(self._frames):
            raise InputError(f"{folder.path}: COLVAR has no rows yet")
        self._offsets = NO_OFFSETS
        if method == "itre":
            self._offsets = estimate_offsets(folder, self._hills, self._frames)

    @property
    def values(self) -> np.ndarray:
        return self._frames.values

    @property
    def time(self) -> np.ndarray:
        return self._frames.time

    @property
    def walker(self) -> np.ndarray:
        return self._frames.walker

    @property
    def offsets(self) -> np.ndarray:
        """c(t) at each frame, in kT; 0 for simple weights and for a frozen bias."""
        return self._offsets(self._frames.hills_seen)

    @cached_property
    def _log_weights(self) -> np.ndarray:
        return self._log_weight(self._frames.bias, self._frames.hills_seen)

    def _log_weight(self, bias: np.ndarray, hills_seen: np.ndarray) -> np.ndarray:
        return bias - self._offsets(hills_seen) + self._offsets.fade_in(hills_seen)

    @property
    def weights(self) -> np.ndarray:
        weights = np.exp(self._log_weights - self._log_weights.max())
        return weights / weights.sum()

    @property
    def effective_sample_size(self) -> float:
        """Kish's: it counts the spread of the weights, not the correlation of the frames."""
        return float(1 / np.square(self.weights).sum())

    def pmf(self, *names: str, bins: int = 36) -> PMF:
        """Along one or two CVs. Walls on these CVs are taken out as well."""
        check_bins(bins, len(names))
        columns = columns_of(self._axes, names)
        axes = [self._axes[k] for k in columns]
        edges = [bin_edges(self._axes[k], self._whole_run.values[:, k], bins) for k in columns]
        return weighted_pmf(axes, self.values[:, columns], self._without_walls(names), edges)

    def free_energy_difference(self, first: Region, second: Region) -> tuple[float, float]:
        """F(second) - F(first) and its standard error, in kT. A region is {name: (low, high)}.

        On a periodic CV a range may run through the boundary, as (2.5, -2.5) does.
        Warns if the walkers seldom passed between the regions.
        """
        log_weights = self._without_walls([*first, *second])
        weights = np.exp(log_weights - log_weights.max())
        inside = [self._inside(region) for region in (first, second)]
        for region, kept in zip((first, second), inside, strict=True):
            if not weights[kept].any():
                raise InputError(f"no frame lies in the region {dict(region)}")
        # Shared frames go to the smaller region, so that one region may lie within the other.
        states = np.select(sorted(inside, key=np.count_nonzero), [0, 1], -1)
        fewest = min(count_arrivals(states, self.walker, 2))
        if fewest < FEW_ARRIVALS:
            warn(
                f"the walkers seldom passed between the regions (entries into one: {fewest}), so "
                "the difference may be off by far more than its error; run longer"
            )
        return weighted_difference(*(weights * kept for kept in inside))

    def weigh_trajectory(
        self,
        universe: Any,
        *,
        every: int | None = None,
        first_step: int | None = None,
        walker: int = 0,
        cvs: Sequence[CollectiveVariable] | None = None,
    ) -> "FrameWeights":
        """The CVs and weights of the frames of an MDAnalysis Universe that this run wrote.

        `every` is the number of steps between frames, for a format that does not store steps.
        `cvs` are the run's CVs, biased then logged, needed only if one of them is a TorchCV.
        """
        from .trajectory import weigh_trajectory

        return weigh_trajectory(self, universe, every, first_step, walker, cvs)

    def _inside(self, region: Region) -> np.ndarray:
        inside = np.ones(len(self._frames), dtype=bool)
        for k, (low, high) in zip(
            columns_of(self._axes, list(region)), region.values(), strict=True
        ):
            axis, values = self._axes[k], self.values[:, k]
            if axis.periodic:
                width = high - low if high > low else (high - low) % axis.span
                inside &= (values - low) % axis.span < width
            else:
                inside &= (low <= values) & (values < high)
        return inside

    def _without_walls(self, names: Sequence[str]) -> np.ndarray:
        metad = self._folder.empty_metad
        chosen = [k for k, wall in enumerate(metad.walls.settings) if wall.cv in names]
        if not chosen:
            return self._log_weights
        energies = metad.walls.each(torch.from_numpy(self.values))[:, chosen].sum(1)
        return self._log_weights + energies.numpy() / metad.kT

    def _part(self, rows: slice | np.ndarray) -> "Ensemble":
        part = copy.copy(self)
        part._frames, part._log_weights = self._frames[rows], self._log_weights[rows]
        return part

    def warnings(self) -> list[str]:
        """Reasons not to trust this run, as `ttmetad pmf` and `ttmetad report` give them."""
        from .diagnostics import diagnose

        return diagnose(self).warnings


def reweight(
    path: PathLike, *, discard: float = DEFAULT_DISCARD, method: str = "itre", until: float = np.inf
) -> Ensemble:
    """Read a run folder, up to the time `until`, without the first `discard` of its frames.

    method: "itre" takes the bias's growing offset c(t) out of the weights; "simple" is
    exp(bias / kT), as in arXiv:2603.13549.
    """
    return Ensemble(RunFolder(path), discard, method, until)
