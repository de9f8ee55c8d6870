"""The public face of the analysis."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..cvs.base import CollectiveVariable
from ..errors import warn
from ..io.files import PathLike
from ..store.run_folder import RunFolder
from . import defaults
from .diagnostics import diagnose
from .energy_units import converted, size_of_kt
from .free_energies import Region, estimate_difference, estimate_pmf
from .histograms import PMF
from .trajectory import FrameWeights, weigh_trajectory
from .weights import WeightedRun, weigh_run


class Ensemble:
    """The frames of all of a run's walkers, with weights that undo its bias.

    `reweight` makes one. Walls count as part of the system.

    names: of the CVs, biased and then logged.
    """

    def __init__(self, run: WeightedRun) -> None:
        self._run = run
        self.names = run.names

    @property
    def values(self) -> np.ndarray:
        """(frames, CVs), in the run's length unit and in radians."""
        return self._run.frames.values

    @property
    def time(self) -> np.ndarray:
        """(frames), as in COLVAR: ps, unless the run has reduced units or no engine."""
        return self._run.frames.time

    @property
    def walker(self) -> np.ndarray:
        """(frames): whose frame it is, counted from 0."""
        return self._run.frames.walker

    @property
    def offsets(self) -> np.ndarray:
        """(frames): c(t) in kT; 0 for simple weights and for a frozen bias."""
        return self._run.offsets(self._run.frames.hills_seen)

    @property
    def weights(self) -> np.ndarray:
        """(frames), with sum 1."""
        return self._run.weights

    @property
    def effective_sample_size(self) -> float:
        """Kish's: it counts the spread of the weights, not the correlation of the frames."""
        return self._run.effective_sample_size

    def pmf(
        self, *names: str, bins: int = defaults.BINS, energy_unit: str = defaults.ENERGY_UNIT
    ) -> PMF:
        """Along one or two CVs, with `bins` bins each, as `ttmetad pmf` gives it.

        energy_unit: "kT", "kJ/mol", "kcal/mol", "eV" or "hartree".

        Walls on these CVs are taken out as well. For a folder from `ttmetad compress` with up to
        three CVs it is read from the bias, and its errors are NaN.
        """
        metad = self._run.folder.empty_metad
        return converted(estimate_pmf(self._run, names, bins), metad, energy_unit)

    def free_energy_difference(
        self, first: Region, second: Region, *, energy_unit: str = defaults.ENERGY_UNIT
    ) -> tuple[float, float]:
        """F(second) - F(first) and its standard error, by the estimator and in the unit of `pmf`.

        A region is {name: (low, high)}. On a periodic CV a range may run through the boundary, as
        (2.5, -2.5) does. Warns if the walkers seldom passed between the regions.
        """
        kT = size_of_kt(self._run.folder.empty_metad, energy_unit)[1]
        difference, error = estimate_difference(self._run, first, second)
        return difference * kT, error * kT

    def weigh_trajectory(
        self,
        universe: Any,
        *,
        every: int | None = None,
        first_step: int | None = None,
        walker: int = 0,
        cvs: Sequence[CollectiveVariable] | None = None,
    ) -> FrameWeights:
        """The CVs and weights of the frames of an MDAnalysis Universe that this run wrote.

        every: the number of steps between frames, for a format that does not store steps.
        first_step: of the first frame; by default the file's, or with `every` the run's first.
        walker: who wrote the trajectory.
        cvs: the run's CVs, biased then logged, needed only if one of them is a TorchCV.
        """
        return weigh_trajectory(self._run, universe, every, first_step, walker, cvs)

    def subset(self, rows: slice | np.ndarray) -> "Ensemble":
        """The frames that a slice, a mask or rising indices select, with weights of sum 1 again."""
        return Ensemble(self._run.subset(rows))

    def warnings(self) -> list[str]:
        """Reasons not to trust this run, as `ttmetad report` gives them."""
        return diagnose(self._run).warnings


def reweight(
    path: PathLike,
    *,
    discard: float = defaults.DISCARD,
    method: str = defaults.METHOD,
    until: float = np.inf,
) -> Ensemble:
    """Read a run folder, up to the time `until`, without the first `discard` of its frames.

    method: "itre" takes the bias's growing offset c(t) out of the weights, and warns if its
    iteration does not converge; "simple" is exp(bias / kT), as in arXiv:2603.13549.
    """
    run = weigh_run(RunFolder(path), discard, method, until)
    if run.offsets.complaint:
        warn(run.offsets.complaint)
    return Ensemble(run)
