"""Can this run be trusted? What was checked, and what failed."""

from dataclasses import dataclass

import numpy as np

from ..bias.compression import Compression
from ..cvs.base import Axis
from ..errors import InputError
from ..io.progress import progress_bar
from .defaults import BINS
from .free_energies import pmf_from_frames, shortened
from .histograms import PMF, bin_edges, bin_indices, grouped_sums, time_blocks
from .ladder import LadderUse, ladder_use
from .landscape.basins import FEW_ARRIVALS, VAGUE, Basin, find_basins, widest_gap
from .landscape.from_bias import is_read_from_bias
from .weights import WeightedRun

_WIDE_GAP = 1 / 3  # of a CV's range
DISAGREEMENT = 1.0  # kT, root mean square over the bins that matter
_BINS_THAT_MATTER = 5.0  # kT above the minimum
_MOST_WALKER_GROUPS = 4
_FEW_FRAMES = 100
FEW_CVS = 4


@dataclass(frozen=True)
class CVSummary:
    axis: Axis
    is_biased: bool
    pmf: PMF | None  # None if no frame lies within the bounds
    basins: list[Basin]
    outside: float  # share of frames
    halves: float  # their disagreement in kT
    walkers: float

    @property
    def crossings(self) -> int:
        return sum(basin.arrivals for basin in self.basins)

    @property
    def median_error(self) -> float:
        """In kT, over the bins below 8 kT."""
        return float(np.median(self.pmf.error[self.pmf.free_energy < 8])) if self.pmf else np.inf


@dataclass
class Diagnosis:
    cvs: list[CVSummary]
    compressions: list[Compression]
    warnings: list[str]
    ladder: LadderUse | None


def disagreement(sums: np.ndarray) -> float:
    """The largest rms difference between the PMFs of two groups of frames."""
    totals = sums.sum(0)
    matter = totals > totals.max() * np.exp(-_BINS_THAT_MATTER)
    shares = sums[:, matter] / np.maximum(sums.sum(1, keepdims=True), 1e-300)
    # A bin that a group missed counts as 5 kT too high.
    floor = totals[matter] / totals.sum() * np.exp(-5.0)
    pmfs = -np.log(np.maximum(shares, floor))
    return float(np.sqrt(((pmfs[:, None] - pmfs) ** 2).mean(-1)).max())


def _summarise(run: WeightedRun, column: int) -> CVSummary:
    axis, values = run.folder.axes[column], run.frames.values[:, column]
    is_biased = column < run.folder.empty_metad.bias.dimension
    edges = bin_edges(axis, run.all_frames.values[:, column], BINS)
    bins = bin_indices(axis, values, edges)
    try:
        pmf = pmf_from_frames(run, [axis.name])
    except InputError:
        return CVSummary(axis, is_biased, None, [], 1.0, 0.0, 0.0)
    weights, walker = run.weights, run.frames.walker
    rank = np.cumsum(np.bincount(walker) > 0) - 1  # a subset may lack some walkers
    groups = (time_blocks(len(bins), 2), rank[walker] % _MOST_WALKER_GROUPS)
    halves, walkers = (disagreement(grouped_sums(g, bins, weights, BINS)) for g in groups)
    basins = find_basins(pmf.free_energy, axis.periodic, bins, walker)
    return CVSummary(axis, is_biased, pmf, basins, float((bins < 0).mean()), halves, walkers)


def _vaguest_basin(pmf: PMF, basins: list[Basin]) -> str | None:
    """Of those that may matter. An error this large means that one or two visits set the depth.

    The count of entries cannot show that where only a joint move of many CVs changes the basin.
    """
    depth, error = pmf.free_energy, pmf.error
    bins = [b.bin for b in basins if 0 < depth[b.bin] < _BINS_THAT_MATTER + 2 * error[b.bin]]
    worst = max(bins, key=lambda place: error[place], default=None)
    if worst is None or error[worst] <= VAGUE:
        return None
    return f"at {pmf.centres[0][worst]:.3g}, {depth[worst]:.1f} ± {error[worst]:.1f} kT"


def _cv_warnings(cvs: list[CVSummary], has_bias: bool = True) -> list[str]:
    findings: dict[str, list[str]] = {}

    def note(message: str, cv: CVSummary, detail: str) -> None:
        findings.setdefault(message, []).append(f"{cv.axis.name} ({detail})")

    for cv in cvs:
        if cv.outside > 0.01:
            note("frames lie outside the bounds, and so outside the PMF", cv, f"{cv.outside:.0%}")
        if cv.pmf is None:
            continue
        depth = cv.pmf.free_energy
        gap = widest_gap(depth, cv.axis.periodic)
        rarest = min(cv.basins, key=lambda basin: (basin.arrivals, -depth[basin.bin]))
        if len(cv.basins) > 1 and rarest.arrivals < FEW_ARRIVALS:
            how = "never crossed into" if rarest.arrivals == 0 else "seldom crossed into"
            detail = f"at {cv.pmf.centres[0][rarest.bin]:.3g}, entries: {rarest.arrivals}"
            note(f"{how} a basin, whose depth is therefore unknown", cv, detail)
        should_roam = cv.is_biased or (cv.axis.periodic and not has_bias)
        if should_roam and gap > _WIDE_GAP and (cv.axis.periodic or len(cv.basins) == 1):
            message = "never crossed into much of the range, where other states may lie"
            note(message, cv, f"{gap:.0%} unvisited")
        if vague := _vaguest_basin(cv.pmf, cv.basins):
            note("a basin's depth is too uncertain for its error bar to be trusted", cv, vague)
        if cv.halves > DISAGREEMENT:
            note("the two halves of the run disagree", cv, f"{cv.halves:.1f} kT")
        if cv.walkers > DISAGREEMENT:
            note("the walkers disagree", cv, f"{cv.walkers:.1f} kT")
    return [f"{message}: {shortened(names)}" for message, names in findings.items()]


def worst_first(cvs: list[CVSummary]) -> list[CVSummary]:
    """By the number of warnings on each CV, and then by its largest error or disagreement."""

    def trouble(cv: CVSummary) -> tuple[int, float]:
        return len(_cv_warnings([cv])), max(cv.median_error, cv.halves, cv.walkers)

    return sorted(cvs, key=trouble, reverse=True)


def _findings(run: WeightedRun) -> list[str]:
    lines = dict.fromkeys(line.strip() for line in run.folder.findings())
    return [f"when it ran: {line}" for line in lines if line]


def sampling_warnings(run: WeightedRun) -> list[str]:
    """For a free energy. The checks are of frames, so one that is read from the bias has none."""
    return _findings(run) if is_read_from_bias(run.folder) else diagnose(run).warnings


def diagnose(run: WeightedRun) -> Diagnosis:
    cvs = [_summarise(run, k) for k in progress_bar("checking", range(len(run.names)))]
    folder, metad = run.folder, run.folder.new_metadynamics()
    has_bias = metad.bias.dimension > 0
    if has_bias:
        folder.restore(metad, max(folder.checkpoints.available(), default=0))
    # A warning names only its first few CVs, so among many the worst come first.
    warnings = _cv_warnings(worst_first(cvs) if len(cvs) > FEW_CVS else cvs, has_bias)
    ladder = ladder_use(run)
    warnings = _findings(run) + (ladder.warnings if ladder else []) + warnings
    diagnosis = Diagnosis(cvs, metad.compressions, warnings, ladder)
    if run.offsets.complaint:
        diagnosis.warnings.append(run.offsets.complaint)
    effective, heaviest = run.effective_sample_size, run.weights.max()
    if effective < _FEW_FRAMES or heaviest > 5 / _FEW_FRAMES:
        advice = "run longer, or with a lower bias factor" if has_bias else "run longer"
        diagnosis.warnings.append(
            f"a few frames carry the weights: the effective sample size is {effective:.0f} of "
            f"{len(run.frames)}, and one frame has {heaviest:.0%}; {advice}"
        )
    large = [record for record in diagnosis.compressions if record.is_large(metad.kT)]
    if large:
        worst = max(large, key=lambda record: record.rms_error)
        diagnosis.warnings.append(
            f"{len(large)} of {len(diagnosis.compressions)} compressions were inexact: "
            f"{worst.complaint(metad.kT, metad.sketch)}"
        )
    return diagnosis
