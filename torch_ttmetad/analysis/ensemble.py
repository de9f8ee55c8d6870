"""The public face of the analysis."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..cvs.base import CollectiveVariable
from ..errors import warn
from ..io.files import PathLike
from ..store.run_folder import RunFolder
from . import defaults
from .diagnostics import diagnose
from .histograms import PMF
from .landscape.paths import FreeEnergyPath
from .landscape.regions import Point, Region
from .landscape.states import States
from .results import Results, weigh_runs
from .trajectory import FrameWeights, weigh_trajectory
from .weights import WeightedRun

if TYPE_CHECKING:
    from pandas import DataFrame


class Ensemble:
    """The frames of all of a run's walkers, with weights that undo its bias.

    `reweight` makes one. A frame is a row of COLVAR, and the frames are in the order in which the
    bias grew. Walls count as part of the system.

    Attributes:
        names (list[str]): Of the CVs, biased and then logged.
    """

    def __init__(self, run: WeightedRun) -> None:
        self._run, self._results = run, Results([run])
        self.names = run.names

    @property
    def values(self) -> np.ndarray:
        """`(frames, CVs)`: the CVs' values, in the run's length unit and in radians."""
        return self._run.frames.values

    @property
    def time(self) -> np.ndarray:
        """`(frames,)`: as in COLVAR, in ps unless the run has reduced units or no engine."""
        return self._run.frames.time

    @property
    def walker(self) -> np.ndarray:
        """`(frames,)`: the walker of each frame, counted from 0."""
        return self._run.frames.walker

    @property
    def offsets(self) -> np.ndarray:
        """`(frames,)`: the bias's offset c(t), in kT; 0 for simple weights and a frozen bias."""
        return self._run.offsets(self._run.frames.hills_seen)

    @property
    def potential(self) -> np.ndarray | None:
        """`(frames,)`: the unscaled potential energy in the run's unit; None without a ladder."""
        metad = self._run.folder.empty_metad
        return None if metad.ladder is None else self._run.frames.potential * metad.kT

    @property
    def weights(self) -> np.ndarray:
        """`(frames,)`, with sum 1, so that `weights @ observable` is an unbiased average."""
        return self._run.weights

    @property
    def effective_sample_size(self) -> float:
        """1 / sum(weights^2). It sees the spread of the weights, not the frames' correlation."""
        return self._run.effective_sample_size

    def pmf(
        self, *names: str, bins: int = defaults.BINS, energy_unit: str = defaults.ENERGY_UNIT
    ) -> PMF:
        """The free energy along one or two CVs, as `ttmetad pmf` gives it.

        Walls on these CVs are taken out as well. For a folder from `ttmetad compress` with up to
        three CVs it is read from the bias, and its errors are NaN.

        Args:
            *names: Of one or two CVs, biased or logged.
            bins: Along each CV, over its bounds, or over its values if it has none.
            energy_unit: "kT", or if the run's unit is physical also "kJ/mol", "kcal/mol", "eV"
                or "hartree".

        Returns:
            The bin centres, the free energy and its standard error.
        """
        return self._results.pmf(names, bins, energy_unit)

    def free_energy_difference(
        self, first: Region, second: Region, *, energy_unit: str = defaults.ENERGY_UNIT
    ) -> tuple[float, float]:
        """F(second) - F(first), as `ttmetad difference` gives it.

        Walls on the regions' CVs are taken out. It warns if either region was entered from the
        other fewer than 5 times.

        Args:
            first: A region, `{name: (low, high)}` for one or more CVs, in the run's units or as
                text such as "60 deg". On a periodic CV a range may run through the boundary, as
                `(2.5, -2.5)` does.
            second: Another region.
            energy_unit: As in `pmf`.

        Returns:
            The difference and its standard error, both in `energy_unit`.

        Raises:
            InputError: If no frame lies in a region, or its bare numbers can only be degrees.
        """
        return self._results.difference(first, second, energy_unit)

    def states(
        self,
        *names: str,
        barrier: float = defaults.BARRIER,
        bins: int = defaults.BINS,
        energy_unit: str = defaults.ENERGY_UNIT,
    ) -> States:
        """The metastable states, as `ttmetad states` lists them.

        Each CV's PMF is cut at its barriers, and a state is one basin of every CV. Walls on these
        CVs are taken out. It warns if the states are too many, or too seldom visited, to be ranked.

        Args:
            *names: Of the CVs; by default the biased ones, or all if the run had no bias.
            barrier: In kT: a dip that is left by climbing less than this is no basin of its own.
            bins: Of each CV's PMF.
            energy_unit: As in `pmf`.

        Returns:
            The states, the lowest first.
        """
        states = self._results.states(names, barrier, bins, energy_unit)
        for message in states.warnings:
            warn(message)
        return states

    def path(
        self,
        first: Point,
        second: Point,
        *,
        bins: int | None = None,
        energy_unit: str = defaults.ENERGY_UNIT,
    ) -> FreeEnergyPath:
        """The lowest path between two basins, and its barrier, as `ttmetad path` gives them.

        It warns if the pass was hardly sampled.

        Args:
            first: A point in a basin, `{name: value}` for one or two CVs, in the run's units or as
                text such as "60 deg". The path begins at the floor that lies downhill from it.
            second: A point in another basin, in the same CVs.
            bins: Along each CV. By default from 36 to 144, as the frames at the pass allow.
            energy_unit: As in `pmf`.

        Returns:
            The path, on the PMF of these CVs.

        Raises:
            InputError: If both points lie in one basin, or no pass between them was sampled.
        """
        path = self._results.path(first, second, bins, energy_unit)
        for message in path.warnings:
            warn(message)
        return path

    def weigh_trajectory(
        self,
        universe: Any,
        *,
        every: int | None = None,
        first_step: int | None = None,
        walker: int = 0,
        cvs: Sequence[CollectiveVariable] | None = None,
    ) -> FrameWeights:
        """Weights for the frames of a trajectory, with which to average any observable.

        The CVs are measured in each frame and checked against COLVAR.

        Args:
            universe: An MDAnalysis Universe, whose trajectory an engine wrote during this run.
            every: The number of steps between frames, for a format that does not store steps.
            first_step: Of the first frame; by default the file's, or with `every` the run's first.
            walker: Who wrote the trajectory, counted from 0.
            cvs: The run's CVs, biased and then logged. They are needed only if the folder cannot
                rebuild one of them, such as a `TorchCV`.

        Returns:
            The step, the CVs' values and the weight of each frame.

        Raises:
            InputError: If the frames disagree with COLVAR, or the run is a batch of walkers.
        """
        return weigh_trajectory(self._run, universe, every, first_step, walker, cvs)

    def subset(self, rows: slice | np.ndarray) -> "Ensemble":
        """Keep some of the frames.

        Args:
            rows: A slice, a `(frames,)` mask, or rising indices.

        Returns:
            Those frames, with the same offsets, and with weights of sum 1 again.
        """
        return Ensemble(self._run.subset(rows))

    def to_pandas(self) -> "DataFrame":
        """The frames as a table. Only this method needs pandas.

        Returns:
            A row for each frame, with the columns time, walker, each CV, and weight. If a CV is
                named weight, the last is ttmetad.weight.
        """
        from pandas import DataFrame

        cvs = dict(zip(self.names, self.values.T, strict=True))
        weight = "ttmetad.weight" if "weight" in cvs else "weight"
        return DataFrame({"time": self.time, "walker": self.walker, **cvs, weight: self.weights})

    def warnings(self) -> list[str]:
        """Look for reasons not to trust this run, as `ttmetad report` does.

        Returns:
            A sentence for each. No check can see a state that was never reached.
        """
        return diagnose(self._run).warnings


def reweight(
    path: PathLike,
    *,
    discard: float = defaults.DISCARD,
    method: str = defaults.METHOD,
    until: float = np.inf,
    kT: float | None = None,
) -> Ensemble:
    """Read a run folder, which may still be growing, and weight its frames to undo the bias V.

    Args:
        path: The folder of a run of any engine, or of `ttmetad compress`.
        discard: The fraction of the frames to drop from the start, from 0 to below 1.
        method: "itre" gives exp((V - c(t)) / kT), which takes out the bias's growing offset c(t).
            It fades the first half of the hills in, and warns if its iteration does not converge.
            "simple" gives exp(V / kT), as in arXiv:2603.13549.
        until: Later frames are left out, before `discard` applies. In the unit of `Ensemble.time`.
        kT: Of the results, in the run's energy unit; by default the run's own. With a ladder, it
            may be any up to the hottest rung's.

    Returns:
        The frames with their weights, from which free energies follow.

    Examples:
        In the well x^2 / 2 at kT = 1, the mean of x^2 is 1. The bias spreads the walkers far
        wider, and the weights undo that:

        >>> import torch
        >>> from torch_ttmetad import TTMetadynamics, Variable, reweight, run_langevin
        >>> x = Variable("x", bounds=(-10, 10))
        >>> metad = TTMetadynamics([x], sigma=0.5, height=0.01, bias_factor=3, kT=1.0)
        >>> def well(x):
        ...     return x[:, 0] ** 2 / 2
        >>> start = torch.zeros(200, 1)
        >>> last = run_langevin(metad, well, start, "run", steps=600, timestep=0.3, pace=10)
        >>> ensemble = reweight("run")
        >>> squares = ensemble.values[:, 0] ** 2
        >>> print(squares.mean() > 2, abs(ensemble.weights @ squares - 1) < 0.1)
        True True

        The PMF is the well itself, and its two sides have the same free energy:

        >>> pmf = ensemble.pmf("x", bins=41)
        >>> near = abs(pmf.centres[0]) < 2
        >>> print(abs(pmf.free_energy - pmf.centres[0] ** 2 / 2)[near].max() < 0.3)
        True
        >>> difference, error = ensemble.free_energy_difference({"x": (-3, -1)}, {"x": (1, 3)})
        >>> abs(difference) < 3 * error < 0.3
        True
    """
    run = weigh_runs([RunFolder(path)], discard, method, until, kT).runs[0]
    if run.offsets.complaint:
        warn(run.offsets.complaint)
    return Ensemble(run)
