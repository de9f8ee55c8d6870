"""A run's free energies. This is the one place that chooses their estimator."""

from collections.abc import Iterable, Sequence

import numpy as np

from ..errors import InputError, warn
from .defaults import BINS
from .frames import columns_of
from .histograms import PMF, bin_edges, check_bins, weighted_difference, weighted_pmf
from .landscape.basins import FEW_ARRIVALS, count_arrivals
from .landscape.from_bias import density_on_grid, has_no_dynamics, is_read_from_bias, pmf_from_bias
from .landscape.regions import Ranges, is_inside
from .weights import WeightedRun, normalised


def describe_estimator(run: WeightedRun) -> str:
    if is_read_from_bias(run.folder):
        return "read from the bias, so without errors"
    kind = f"{run.method} weights"
    if not run.folder.empty_metad.bias.dimension and run.folder.empty_metad.ladder is None:
        kind = "no bias"
    if has_no_dynamics(run.folder):
        kind = "hill centres, weighted by the final bias"
    if run.kT != run.folder.empty_metad.kT:
        kind += f" for {run.folder.empty_metad.units.temperature_text(run.kT)}"
    return (
        f"{len(run.frames)} frames, {kind}, effective sample size {run.effective_sample_size:.0f}"
    )


def check_is_whole(run: WeightedRun) -> None:
    if run.is_part:
        raise InputError(
            f"{run.folder.path}: its free energy is read from the final bias, so `until` and "
            "`subset` cannot apply; compress only the hills that you want"
        )


def estimate_pmf(run: WeightedRun, names: Sequence[str], bins: int = BINS) -> PMF:
    if is_read_from_bias(run.folder):
        check_is_whole(run)
        return pmf_from_bias(run.folder, names, bins)
    return pmf_from_frames(run, names, bins)


def pmf_from_frames(
    run: WeightedRun, names: Sequence[str], bins: int = BINS, edges: Sequence[np.ndarray] = ()
) -> PMF:
    check_bins(bins, len(names))
    columns = columns_of(run.folder.axes, names)
    axes = [run.folder.axes[k] for k in columns]
    edges = edges or [
        bin_edges(run.folder.axes[k], run.all_frames.values[:, k], bins) for k in columns
    ]
    log_weights = run.log_weights_without_walls(names)
    return weighted_pmf(axes, run.frames.values[:, columns], log_weights, edges)


def region_weights(run: WeightedRun, first: Ranges, second: Ranges) -> tuple[np.ndarray, list[int]]:
    """(2, points) weights inside each region, and how often each was entered from the other."""
    axes, regions = run.folder.axes, (first, second)
    inside = [is_inside(axes, run.frames.values, region) for region in regions]
    if is_read_from_bias(run.folder):
        check_is_whole(run)
        grid, log_density = density_on_grid(run.folder)
        shares = [normalised(log_density) * is_inside(axes, grid, region) for region in regions]
    else:
        weights = normalised(run.log_weights_without_walls([*first, *second]))
        shares = [weights * kept for kept in inside]
    # Shared frames go to the smaller region, so that one region may lie within the other.
    order = np.argsort(list(map(np.count_nonzero, inside)), kind="stable").tolist()
    states = np.select([inside[k] for k in order], order, -1)
    return np.array(shares), count_arrivals(states, run.frames.walker, 2)


def warn_if_seldom(entries: int) -> None:
    if entries < FEW_ARRIVALS:
        warn(
            f"the walkers seldom passed between the regions (entries into one: {entries}), so "
            "the difference may be off by far more than its error; run longer"
        )


def visited_ranges(run: WeightedRun, names: Iterable[str]) -> str:
    """For a message about a place that has no frames, which is often in the wrong unit."""
    phrases = []
    for k in columns_of(run.folder.axes, list(names)):
        axis, values = run.folder.axes[k], run.frames.values[:, k]
        unit = run.folder.empty_metad.units.name(axis.quantity) or ""
        phrases.append(
            f"{axis.name} ran from {values.min():.3g} to {values.max():.3g} {unit}".strip()
        )
    return shortened(phrases)


def shortened(items: Sequence[str], most: int = 4) -> str:
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def estimate_difference(run: WeightedRun, first: Ranges, second: Ranges) -> tuple[float, float]:
    shares, arrivals = region_weights(run, first, second)
    for region, share in zip((first, second), shares, strict=True):
        if not share.any():
            raise InputError(f"no frame lies in the region {region}; {visited_ranges(run, region)}")
    warn_if_seldom(min(arrivals))
    difference, error = weighted_difference(*shares)
    return difference, np.nan if is_read_from_bias(run.folder) else error
