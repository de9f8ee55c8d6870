"""What Python and the command line ask of one run, or of several that are pooled."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..errors import InputError, positive_number
from ..store.run_folder import RunFolder
from ..units import Units, unit_name
from . import defaults, pooling
from .diagnostics import sampling_warnings
from .free_energies import describe_estimator, estimate_difference, estimate_pmf
from .histograms import PMF, check_bins
from .landscape.paths import FreeEnergyPath, find_path
from .landscape.regions import Point, Region, read_point, read_region
from .landscape.sample import Sample
from .landscape.states import States, find_states
from .weights import WeightedRun, weigh_run


def checked_energy_unit(folder: RunFolder, unit: str) -> str:
    """The unit's standard spelling, if the run's energies can be given in it."""
    if str(unit).strip().lower() == defaults.ENERGY_UNIT.lower():
        return defaults.ENERGY_UNIT
    name, units = unit_name(str(unit), "energy"), folder.empty_metad.units
    if not units.is_physical("energy"):
        raise InputError(
            f"energy unit: the run's is {units.energy or 'unnamed'}, so its free energies "
            f"cannot be given in {name}; expected kT"
        )
    return name


def kt_at(folder: RunFolder, temperature: float) -> float:
    """From K, or from kT itself if the run's energy unit is reduced or has no name."""
    units = folder.empty_metad.units
    return temperature * units.boltzmann() if units.is_physical("energy") else temperature


def weigh_runs(
    folders: Sequence[RunFolder],
    discard: float,
    method: str,
    until: float = np.inf,
    kT: float | None = None,
) -> "Results":
    """The one place where run folders become weighted runs. `kT` is in the first one's unit."""
    kT = None if kT is None else positive_number(kT, "kT")
    units = [folder.empty_metad.units for folder in folders]
    runs = [
        weigh_run(folder, discard, method, until, kT and kT * units[0].factor("energy", own))
        for folder, own in zip(folders, units, strict=True)
    ]
    if len(runs) != 1:
        pooling.check_poolable(runs)
    return Results(runs)


class Results:
    """Free energies are found in kT, and converted here. The first run names the CVs."""

    def __init__(self, runs: Sequence[WeightedRun]) -> None:
        self.runs, self.folder, self._is_pool = runs, runs[0].folder, len(runs) > 1

    def size_of_kt(self, unit: str) -> tuple[str, float]:
        """The unit's standard spelling, and kT in it."""
        name, metad = checked_energy_unit(self.folder, unit), self.folder.empty_metad
        if name == defaults.ENERGY_UNIT:
            return name, 1.0
        return name, self.runs[0].kT * metad.units.factor("energy", Units(name))

    def _converted(self, pmf: PMF, unit: str) -> PMF:
        (name, kT), length = self.size_of_kt(unit), self.folder.empty_metad.units.length
        return PMF(pmf.axes, pmf.centres, pmf.free_energy * kT, pmf.error * kT, name, kT, length)

    def pmf(
        self, names: Sequence[str], bins: int = defaults.BINS, unit: str = defaults.ENERGY_UNIT
    ) -> PMF:
        check_bins(bins, len(names))
        if self._is_pool:
            return self._converted(pooling.pooled_pmf(self.runs, names, bins), unit)
        return self._converted(estimate_pmf(self.runs[0], names, bins), unit)

    def difference(self, first: Region, second: Region, unit: str) -> tuple[float, float]:
        kT = self.size_of_kt(unit)[1]
        regions = read_region(self.folder, first), read_region(self.folder, second)
        if self._is_pool:
            value, error = pooling.pooled_difference(self.runs, *regions)
        else:
            value, error = estimate_difference(self.runs[0], *regions)
        return value * kT, error * kT

    def states(
        self,
        names: Sequence[str] = (),
        barrier: float = defaults.BARRIER,
        bins: int = defaults.BINS,
        unit: str = defaults.ENERGY_UNIT,
    ) -> States:
        """By default in the CVs that any run biased, or in all if none did."""
        check_bins(bins, 1)
        barrier, scale = positive_number(barrier, "barrier"), self.size_of_kt(unit)
        biased = {
            n for run in self.runs for n in run.names[: run.folder.empty_metad.bias.dimension]
        }
        names = names or [name for name in self.runs[0].names if name in biased or not biased]
        return find_states(Sample(self.runs, names), bins, barrier, self.folder, *scale)

    def path(self, first: Point, second: Point, bins: int | None, unit: str) -> FreeEnergyPath:
        kT = self.size_of_kt(unit)[1]
        start, end = read_point(self.folder, first), read_point(self.folder, second)
        if set(start) != set(end):
            raise InputError(
                f"expected both points in the same CVs, found {list(start)} and {list(end)}"
            )
        check_bins(defaults.BINS if bins is None else bins, len(start))
        sample = Sample(self.runs, list(start))
        path = find_path(sample, list(start.values()), [end[name] for name in start], bins)
        return replace(
            path,
            free_energy=path.free_energy * kT,
            barrier=path.barrier * kT,
            error=path.error * kT,
            pmf=self._converted(path.pmf, unit),
        )

    def warnings(self) -> list[str]:
        if self._is_pool:
            return pooling.pooled_warnings(self.runs)
        return sampling_warnings(self.runs[0])

    def source(self) -> str:
        """How the results were found."""
        if self._is_pool:
            return f"{len(self.runs)} runs pooled, with errors from their spread"
        return describe_estimator(self.runs[0])
