"""The figures of the report."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...bias.compression import Compression
from ...errors import InputError
from ...io.progress import progress_bar
from ..diagnostics import CVSummary, Diagnosis
from ..free_energies import pmf_from_frames
from ..ladder import LadderUse
from ..plots import BLUE, GREY, axis_label, draw_pmf
from ..results import Results
from ..weights import WeightedRun

_COLUMNS = 4
_MOST_POINTS = 6000
_SHARES = (0.25, 0.5, 0.75)


def _panels(count: int) -> tuple[Figure, Sequence[Any]]:
    columns = min(max(count, 2), _COLUMNS)
    rows, width = -(-count // columns), 11 / columns
    figure = Figure(figsize=(11, rows * min(0.82 * width, 3.8)), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _thinned(count: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).choice(count, min(count, _MOST_POINTS), replace=False))


def _time_label(run: WeightedRun) -> str:
    unit = run.folder.settings.time_unit
    return "time" if unit == "time" else f"time ({unit})"


def free_energies(run: WeightedRun, cvs: Sequence[CVSummary]) -> Figure:
    shown = [cv for cv in cvs if cv.pmf is not None]
    figure, panels = _panels(max(1, len(shown)))
    parts = [run.subset(slice(max(1, int(share * len(run.frames))))) for share in _SHARES]
    for panel, cv in zip(panels, progress_bar("drawing", shown), strict=False):
        for share, part in zip(_SHARES, parts, strict=True):
            try:
                early = pmf_from_frames(part, [cv.axis.name])
            except InputError:  # no frame within the bounds yet
                continue
            colour = colormaps["Oranges"](0.15 + 0.8 * share)
            curve = (early.centres[0], np.ma.masked_invalid(early.free_energy))
            panel.plot(*curve, color=colour, linewidth=1, label=f"first {share:.0%}")
        draw_pmf(panel, Results([run]).pmf([cv.axis.name]), "all frames")
    if shown:
        entries = panels[0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside upper center", ncols=4, frameon=False)
    return figure


def map_pairs(run: WeightedRun, names: Sequence[str]) -> list[tuple[str, str]]:
    """Each phi with its psi, then dihedrals that follow each other, then the rest two by two."""
    cvs = run.folder.empty_metad.all_cvs
    atoms = {cv.name: set(map(int, cv.atom_indices)) for cv in cvs if cv.kind == "dihedral"}
    spelling = {name.lower(): name for name in names}
    psi = {name: name.lower().replace("phi", "psi").replace("φ", "ψ") for name in names}
    candidates = [(name, spelling[psi[name]]) for name in names if psi[name] in spelling]
    everyone = list(itertools.combinations(names, 2))
    candidates += [
        (a, b) for a, b in everyone if len(atoms.get(a, set()) & atoms.get(b, set())) == 3
    ]
    pairs, left = [], set(names)
    for a, b in candidates + everyone:
        if a != b and {a, b} <= left:
            pairs.append((a, b))
            left -= {a, b}
    for name in left:  # an odd one out goes with its neighbour
        k = max(1, names.index(name))
        if k < len(names):
            pairs.append((names[k - 1], names[k]))
    return pairs


def maps(run: WeightedRun, pairs: Sequence[tuple[str, str]]) -> Figure:
    figure, panels = _panels(len(pairs))
    for panel, pair in zip(panels, pairs, strict=True):
        try:
            draw_pmf(panel, Results([run]).pmf(pair))
        except InputError:  # never within both bounds at once
            panel.set_axis_off()
    return figure


def rungs(run: WeightedRun, use: LadderUse) -> Figure:
    figure, (shares, trace) = _panels(2)
    units, frames = run.folder.empty_metad.units, run.all_frames
    is_physical, places = units.is_physical("energy"), np.arange(len(use.kT))
    shares.bar(places, 100 * use.shares, color=BLUE)
    shares.plot(places, 100 * use.aims, "_", color="black")
    named = places[:: -(-len(places) // 5)]
    labels = use.kT[named] / (units.boltzmann() if is_physical else 1)
    shares.set_xticks(
        named, [f"{label:.3g}" if label < 100 else f"{label:.0f}" for label in labels]
    )
    shares.set(xlabel="rung (K)" if is_physical else "rung (kT)", ylabel="share of the time (%)")
    frames = frames[frames.walker == 0]
    frames = frames[:: -(-len(frames) // _MOST_POINTS)]
    trace.scatter(frames.time, frames.potential, s=2, color=BLUE, linewidths=0)
    trace.set(xlabel=_time_label(run), ylabel="first walker's potential (kT)")
    return figure


def traces(run: WeightedRun) -> Figure:
    frames = run.all_frames[_thinned(len(run.all_frames))]
    figure, panels = _panels(len(run.names))
    colours = colormaps["tab10"](frames.walker % 10)
    for panel, axis, values in zip(panels, run.folder.axes, frames.values.T, strict=True):
        panel.axvspan(frames.time.min(), run.frames.time.min(), color=GREY, zorder=0)
        panel.scatter(frames.time, values, s=2, c=colours, linewidths=0)
        panel.yaxis.label.set(**axis_label(axis, run.folder.empty_metad.units))
        panel.set_xlabel(_time_label(run))
        panel.xaxis.set_major_locator(MaxNLocator(4))
        if axis.periodic:
            panel.set_ylim(axis.lower, axis.upper)
    return figure


def growth(run: WeightedRun, diagnosis: Diagnosis) -> Figure:
    figure, panels = _panels(4 if diagnosis.compressions else 2)
    heights, weights = panels[:2]
    metad, hills = run.folder.empty_metad, run.hills[_thinned(len(run.hills))]
    for name, term in metad.bias.named_terms().items():
        if term.takes_hills():
            own = hills["heights"][:, metad.bias.height_columns()[name]] / metad.kT
            label = name + ", summed" * (own.shape[1] > 1)
            heights.scatter(hills["time"], own.sum(1), s=2, linewidths=0, label=label)
    heights.set(xlabel=_time_label(run), ylabel="hill height (kT)", ylim=(0, None))
    rows = _thinned(len(run.frames))
    weights.scatter(run.frames.time[rows], run.frames.bias[rows], s=2, linewidths=0, label="bias")
    weights.plot(
        run.frames.time[rows],
        run.offsets(run.frames.hills_seen[rows]),
        color="C1",
        label="offset c(t)",
    )
    weights.set(xlabel=_time_label(run), ylabel="energy (kT)")

    if diagnosis.compressions:
        _draw_compressions(panels[2], panels[3], diagnosis.compressions, metad.kT)
    for panel in panels:
        panel.xaxis.set_major_locator(MaxNLocator(3))
        scale = 4 if panel in (heights, weights) else 1
        panel.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False,
                     markerscale=scale, handlelength=1, columnspacing=0.8)  # fmt: skip
    if not len(hills):
        heights.text(0.5, 0.5, "none", ha="center", transform=heights.transAxes)
    return figure


def _draw_compressions(ranks: Any, errors: Any, records: Sequence[Compression], kT: float) -> None:
    counts = [record.hills for record in records]
    ranks.plot(
        counts, [max(r.ranks, default=1) for r in records], ".-", color=BLUE, label="largest"
    )
    ranks.plot(counts, [np.mean(r.ranks or 1) for r in records], ".-", color="C1", label="mean")
    ranks.set(xlabel="hills", ylabel="rank", ylim=(0, None))
    errors.plot(counts, [r.max_error / kT for r in records], ".-", color=BLUE, label="largest")
    errors.plot(counts, [r.rms_error / kT for r in records], ".-", color="C1", label="rms")
    errors.set(xlabel="hills", ylabel="compression error (kT)", ylim=(0, None))
