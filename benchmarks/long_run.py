"""Error, ranks and cost over the course of one long peptide run."""

import statistics
from functools import partial
from pathlib import Path
from time import process_time

import numpy as np
from matplotlib.figure import Figure
from peptide_runs import read_pieces
from pmf_error import mean_error
from timing import in_turn

from torch_ttmetad import load, reweight
from torch_ttmetad.kernels.compiled_bias import CompiledBias
from torch_ttmetad.store.run_folder import RunFolder

HILLS_PER_NS = 1000


def microseconds_a_frame(kernel: CompiledBias, frames: np.ndarray) -> float:
    start = process_time()
    kernel(frames)
    return 1e6 * (process_time() - start) / len(frames)


def bias_costs(folder: RunFolder, times: list[int], frames: list[np.ndarray]) -> list[float]:
    """Microseconds for the bias of each time, when half an interval's hills are pending.

    Unlike the pieces' CPU times, these are taken in turn, so the machine's drift cancels.
    """
    counts = [HILLS_PER_NS * time - folder.empty_metad.compress_every // 2 for time in times]
    history = folder.history(folder.hills(), counts, exact=True)
    kernels = [CompiledBias(metad.bias, metad.walls, len(folder.axes)) for _, metad in history]
    measures = [partial(microseconds_a_frame, *pair) for pair in zip(kernels, frames, strict=True)]
    return [statistics.median(each) for each in in_turn(9, *measures)]


def long_run(run: Path, length: int, references: np.ndarray, plot: Path | None) -> None:
    folder = RunFolder(run)
    times = [*(time for time in (20, 40, 60, 100, 140, 200, 300, 400) if time < length), length]
    errors, sizes, frames = {"itre": [], "simple": []}, [], []
    for time in times:
        until = 1000 * time / folder.settings.walkers
        errors["simple"].append(mean_error(reweight(run, method="simple", until=until), references))
        ensemble = reweight(run, until=until)
        errors["itre"].append(mean_error(ensemble, references))
        sizes.append(ensemble.effective_sample_size)
        frames.append(ensemble.values[-50_000::10].copy())
    records = [r for r in load(run).compressions if r.hills <= HILLS_PER_NS * length]
    compressed_at = np.array([record.hills / HILLS_PER_NS for record in records])
    pieces = [piece for piece in read_pieces(run.parent) if piece["nanoseconds"] <= length]
    edges = np.array([0, *(piece["nanoseconds"] for piece in pieces)])
    counts = np.diff(edges) * HILLS_PER_NS * folder.settings.pace
    steps = 1e6 * np.array([piece["cpu_seconds"] for piece in pieces]) / counts
    biases = bias_costs(folder, times, frames)

    header = (
        "ns | Error (kT) | With simple weights | Effective sample size | Largest rank | Mean rank"
    )
    print(f"| {header} | A step (µs) | The bias (µs) |\n{'|---' * 8}|")
    for k, time in enumerate(times):
        ranks = records[np.searchsorted(compressed_at, time, side="right") - 1].ranks
        since = (edges[1:] > [0, *times][k]) & (edges[1:] <= time)
        cells = [f"{values[k]:.2f}" for values in errors.values()]
        cells += [
            f"{sizes[k]:.0f}",
            max(ranks),
            f"{np.mean(ranks):.0f}",
            f"{steps[since].mean():.0f}",
        ]
        print(f"| {time} | {' | '.join(map(str, cells))} | {biases[k]:.1f} |")
    weights = ensemble.weights
    rest = ensemble.subset(weights < weights.max())
    print(
        f"\nThe heaviest frame has {weights.max():.1%} of the weight. Without it the error is "
        f"{mean_error(rest, references):.2f} kT, and the effective sample size "
        f"{rest.effective_sample_size:.0f}."
    )

    whole = reweight(run, discard=0, method="simple", until=until)
    for k, name in enumerate(whole.names):
        reached = whole.time[np.abs(whole.values[:, k] - 1) < 0.3] / 1000
        if name.startswith("phi"):
            print(f"{name} first came near 1 rad at {min(reached, default=np.inf):.1f} ns.")
    print("Warnings:", "; ".join(ensemble.warnings()) or "none")

    figure = Figure(figsize=(10, 3), layout="constrained")
    panels = by_error, by_rank, by_cost = figure.subplots(1, 3)
    for kind, values in errors.items():
        by_error.plot(times, values, "o-", label=kind)
    for label, summary in (("largest", max), ("mean", np.mean)):
        by_rank.plot(compressed_at, [summary(record.ranks) for record in records], label=label)
    by_cost.stairs(steps, edges, baseline=None, linewidth=1.5, label="a step")
    by_cost.plot(times, biases, "o-", label="the bias")
    for panel, label in zip(panels, ("PMF error (kT)", "rank", "CPU time (µs)"), strict=True):
        panel.set(xlabel="time (ns)", ylabel=label, ylim=(0, 1.25 * panel.get_ylim()[1]))
        panel.legend(frameon=False, ncols=2, loc="upper center", columnspacing=1)
    if plot:
        figure.savefig(plot, dpi=100)
