"""The public face of several independent runs."""

import os
from collections.abc import Iterable

import numpy as np

from ..errors import InputError, warn
from ..io.files import PathLike
from ..store.run_folder import RunFolder
from . import defaults
from .histograms import PMF
from .landscape.paths import FreeEnergyPath
from .landscape.regions import Point, Region
from .landscape.states import States
from .results import weigh_runs


class Pool:
    """Independent runs of one system, with the same CVs, walls, length unit and temperature.

    The runs' probabilities are averaged with equal weights. Errors come from their spread alone,
    widened by Student's t: sevenfold for two runs, and by 1.4 for five.

    Args:
        paths: Two or more run folders, each with its own seed. Their biases and bounds may differ.
        discard: As in `reweight`, for each run.
        method: As in `reweight`.
        until: As in `reweight`.
        kT: As in `reweight`, in the first run's energy unit. It must lie on every run's ladder.

    Raises:
        InputError: If the runs are of different systems, or two have the same frames.

    Examples:
        On the slope U = x at kT = 1, a region 1 further up has a free energy 1 kT higher:

        >>> import torch
        >>> from torch_ttmetad import Pool, TTMetadynamics, Variable, Wall, run_langevin
        >>> def slope(x):
        ...     return x[:, 0]
        >>> x, walls = Variable("x", bounds=(-3, 6)), [Wall("x", kappa=3, lower=0, upper=3)]
        >>> for seed in (1, 2):
        ...     metad = TTMetadynamics([x], 0.3, height=0.01, bias_factor=3, kT=1.0, walls=walls)
        ...     start, schedule = torch.ones(200, 1), {"steps": 400, "timestep": 0.2, "pace": 10}
        ...     last = run_langevin(metad, slope, start, f"run-{seed}", seed=seed, **schedule)
        >>> pool = Pool(["run-1", "run-2"])
        >>> difference, error = pool.free_energy_difference({"x": (0, 1)}, {"x": (1, 2)})
        >>> abs(difference - 1) < 0.2
        True
    """

    def __init__(
        self,
        paths: Iterable[PathLike],
        *,
        discard: float = defaults.DISCARD,
        method: str = defaults.METHOD,
        until: float = np.inf,
        kT: float | None = None,
    ) -> None:
        if isinstance(paths, str | os.PathLike):
            raise InputError(f"paths: expected a list of run folders, found {os.fspath(paths)!r}")
        folders = [RunFolder(path) for path in paths]
        if len(folders) < 2:
            raise InputError(f"expected two or more runs to pool, found {len(folders)}")
        self._results = weigh_runs(folders, discard, method, until, kT)
        for run in self._results.runs:
            if run.offsets.complaint:
                warn(f"{run.folder.path}: {run.offsets.complaint}")

    def pmf(
        self, *names: str, bins: int = defaults.BINS, energy_unit: str = defaults.ENERGY_UNIT
    ) -> PMF:
        """The free energy along one or two CVs, from all the runs.

        Args:
            *names: Of one or two CVs, biased or logged.
            bins: Along each CV, over a range that covers those of all the runs.
            energy_unit: As in `Ensemble.pmf`.

        Returns:
            The bin centres, the free energy and its standard error.
        """
        return self._results.pmf(names, bins, energy_unit)

    def free_energy_difference(
        self, first: Region, second: Region, *, energy_unit: str = defaults.ENERGY_UNIT
    ) -> tuple[float, float]:
        """F(second) - F(first), from all the runs.

        Args:
            first: A region, `{name: (low, high)}`, as in `Ensemble.free_energy_difference`.
            second: Another region.
            energy_unit: As in `Ensemble.pmf`.

        Returns:
            The difference and its standard error, both in `energy_unit`.
        """
        return self._results.difference(first, second, energy_unit)

    def states(
        self,
        *names: str,
        barrier: float = defaults.BARRIER,
        bins: int = defaults.BINS,
        energy_unit: str = defaults.ENERGY_UNIT,
    ) -> States:
        """The metastable states, from all the runs.

        Args:
            *names: Of the CVs; by default those that any run biased.
            barrier: As in `Ensemble.states`.
            bins: Of each CV's PMF.
            energy_unit: As in `Ensemble.pmf`.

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
        """The lowest path between two basins, and its barrier, from all the runs.

        Args:
            first: A point in a basin, `{name: value}`, as in `Ensemble.path`.
            second: A point in another basin.
            bins: As in `Ensemble.path`.
            energy_unit: As in `Ensemble.pmf`.

        Returns:
            The path, on the pooled PMF of these CVs.
        """
        path = self._results.path(first, second, bins, energy_unit)
        for message in path.warnings:
            warn(message)
        return path

    def warnings(self) -> list[str]:
        """Look for reasons not to trust these runs.

        Returns:
            Each run's warnings after its path, and one more if the runs disagree.
        """
        return self._results.warnings()
