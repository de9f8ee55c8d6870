"""Independent runs of one system, pooled. Each counts once, and errors come from their spread."""

import contextlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import asdict, replace

import numpy as np

from ..cvs.base import Axis
from ..errors import InputError
from ..store.settings import differences
from .defaults import BINS
from .diagnostics import DISAGREEMENT, disagreement, sampling_warnings
from .frames import columns_of
from .free_energies import (
    estimate_pmf,
    pmf_from_frames,
    region_weights,
    shortened,
    visited_ranges,
    warn_if_seldom,
)
from .histograms import PMF, bin_edges, free_energy_of, log_ratio_error, spread_error
from .landscape.from_bias import is_read_from_bias
from .landscape.regions import Ranges
from .weights import WeightedRun

# These shape the bias or the choice of images, and not the system.
_FREE_KEYS = ("bounds", "anchor", "outputs")


def check_poolable(runs: Sequence[WeightedRun]) -> None:
    for one, other in itertools.combinations(runs, 2):
        rows = min(len(one.all_frames), len(other.all_frames))
        ours, theirs = (run.all_frames.values[:rows, np.argsort(run.names)] for run in (one, other))
        if np.array_equal(ours, theirs):
            raise InputError(
                f"{one.folder.path} and {other.folder.path} have the same frames; expected "
                "independent runs, each with its own seed"
            )
    for run in runs[1:]:
        for difference in differences(_system(runs[0]), _system(run)):
            raise InputError(
                f"{run.folder.path}: expected the system of {runs[0].folder.path}, but {difference}"
            )


def _system(run: WeightedRun) -> dict[str, object]:
    metad, stored = run.folder.empty_metad, run.folder.settings.metadynamics
    units = metad.units
    energy = units.to_plumed("energy")
    cvs = sorted(stored["cvs"] + stored["logged"], key=lambda cv: cv["name"])
    walls = sorted(
        metad.walls.settings, key=lambda w: (w.cv, w.lower is None, w.lower, w.upper or 0)
    )
    return {
        "temperature": _rounded(units.kelvin(run.kT) if units.is_physical("energy") else run.kT),
        "length_unit": stored["length_unit"],
        "CVs": [
            {k: v for k, v in cv.items() if k not in _FREE_KEYS and v is not None} for cv in cvs
        ],
        "periods": {a.name: _rounded(a.span) if a.periodic else None for a in run.folder.axes},
        "walls": [asdict(wall) | {"kappa": _rounded(wall.kappa * energy)} for wall in walls],
    }


def _rounded(value: float) -> float:
    """Engines differ in the last digits of their constants."""
    return float(f"{value:.4g}")


def common_bins(runs: Sequence[WeightedRun], name: str, bins: int) -> tuple[Axis, np.ndarray]:
    """A CV's axis and bin edges, over the ranges of all the runs or the period of the first."""
    axes, edges = [], []
    for run in runs:
        (column,) = columns_of(run.folder.axes, [name])
        axes.append(run.folder.axes[column])
        edges.append(bin_edges(axes[-1], run.all_frames.values[:, column], bins))
    if axes[0].periodic:
        return axes[0], edges[0]
    axis = replace(axes[0], lower=min(a.lower for a in axes), upper=max(a.upper for a in axes))
    return axis, np.linspace(np.min(edges), np.max(edges), bins + 1)


def _densities(
    runs: Sequence[WeightedRun], names: Sequence[str], bins: int
) -> tuple[PMF, np.ndarray]:
    """One run's PMF, and (runs, bins in all) probabilities on the same bins."""
    axes, edges = zip(*(common_bins(runs, name, bins) for name in names), strict=True)
    pmfs = [
        estimate_pmf(run, names, bins)
        if is_read_from_bias(run.folder)
        else pmf_from_frames(run, names, bins, edges)
        for run in runs
    ]
    if not all(np.allclose(pmf.centres, pmfs[0].centres) for pmf in pmfs):
        raise InputError("expected the same bounds in all runs; give `ttmetad compress` --bounds")
    densities = np.exp(-np.array([pmf.free_energy.ravel() for pmf in pmfs]))
    return replace(pmfs[0], axes=axes), densities / densities.sum(1, keepdims=True)


def pooled_pmf(runs: Sequence[WeightedRun], names: Sequence[str], bins: int) -> PMF:
    first, densities = _densities(runs, names, bins)
    shape = first.free_energy.shape
    free_energy, error = free_energy_of(densities.sum(0)), spread_error(densities)
    return replace(first, free_energy=free_energy.reshape(shape), error=error.reshape(shape))


def pooled_difference(
    runs: Sequence[WeightedRun], first: Ranges, second: Ranges
) -> tuple[float, float]:
    shares, arrivals = [], np.zeros(2, dtype=int)
    for run in runs:
        weights, entries = region_weights(run, first, second)
        totals = weights.sum(1)
        shares.append(totals / max(totals.sum(), math.ulp(0.0)))
        arrivals += entries
    inside_first, inside_second = np.transpose(shares)
    for region, share in ((first, inside_first), (second, inside_second)):
        if not share.any():
            raise InputError(
                f"no frame of any run lies in the region {region}; in the first, "
                f"{visited_ranges(runs[0], region)}"
            )
    warn_if_seldom(arrivals.min())
    error = log_ratio_error(inside_first[:, None], inside_second)[0]
    return float(np.log(inside_first.sum() / inside_second.sum())), float(error)


def pooled_warnings(runs: Sequence[WeightedRun]) -> list[str]:
    found = [f"{run.folder.path}: {text}" for run in runs for text in sampling_warnings(run)]
    gaps = []
    for name in runs[0].names:
        with contextlib.suppress(InputError):  # no frame within its bounds: told above
            if (gap := disagreement(_densities(runs, [name], BINS)[1])) > DISAGREEMENT:
                gaps.append(f"{name} ({gap:.1f} kT)")
    if gaps:
        found.append(f"the runs disagree: {shortened(gaps)}")
    return found
