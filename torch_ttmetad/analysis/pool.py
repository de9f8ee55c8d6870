"""The public face of several independent runs."""

import os
from collections.abc import Iterable

import numpy as np

from ..errors import InputError
from ..io.files import PathLike
from ..store.run_folder import RunFolder
from . import defaults, pooling
from .energy_units import converted, size_of_kt
from .free_energies import Region
from .histograms import PMF, check_bins
from .weights import weigh_run


class Pool:
    """Independent runs of one system, with the same CVs, walls and temperature.

    paths: two or more run folders, whose biases may differ.
    discard, method, until: as in `reweight`, for each run.

    The runs' probabilities are averaged with equal weights, and errors come from their spread.
    """

    def __init__(
        self,
        paths: Iterable[PathLike],
        *,
        discard: float = defaults.DISCARD,
        method: str = defaults.METHOD,
        until: float = np.inf,
    ) -> None:
        if isinstance(paths, str | os.PathLike):
            raise InputError(f"paths: expected a list of run folders, found {os.fspath(paths)!r}")
        folders = [RunFolder(path) for path in paths]
        self._runs = [weigh_run(folder, discard, method, until) for folder in folders]
        pooling.check_poolable(self._runs)
        self._metad = folders[0].empty_metad

    def pmf(
        self, *names: str, bins: int = defaults.BINS, energy_unit: str = defaults.ENERGY_UNIT
    ) -> PMF:
        """As `Ensemble.pmf`."""
        check_bins(bins, len(names))
        return converted(pooling.pooled_pmf(self._runs, names, bins), self._metad, energy_unit)

    def free_energy_difference(
        self, first: Region, second: Region, *, energy_unit: str = defaults.ENERGY_UNIT
    ) -> tuple[float, float]:
        """As `Ensemble.free_energy_difference`."""
        kT = size_of_kt(self._metad, energy_unit)[1]
        difference, error = pooling.pooled_difference(self._runs, first, second)
        return difference * kT, error * kT

    def warnings(self) -> list[str]:
        """Those of each run, and where the runs disagree."""
        return pooling.pooled_warnings(self._runs)
