"""Free energies of the peptides. Each study first does the runs that are missing.

python benchmarks/peptide_accuracy.py errors trialanine    # each method, 3 seeds of 20 ns
python benchmarks/peptide_accuracy.py long                 # the paper's method, 500 ns
python benchmarks/peptide_accuracy.py helices              # AIB9 with 14 CVs
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from peptide_runs import HERE, METHODS, STEPS_PER_NS, read_pieces, run_in_pieces
from pmf_error import differences, mean_and_range, pmf_error

from torch_ttmetad import MetadynamicsWarning, load, reweight


def reference_of(arguments: argparse.Namespace, system: str) -> np.ndarray:
    return np.loadtxt(arguments.reference or HERE / "reference" / f"{system}.pmf")


def pmfs_of(run: Path, nanoseconds: float, weights: str = "itre") -> dict[str, np.ndarray]:
    ensemble = reweight(run, method=weights, until=1000 * nanoseconds)
    return {name: ensemble.pmf(name).free_energy for name in ensemble.names}


def mean_error(pmfs: dict[str, np.ndarray], reference: np.ndarray) -> float:
    return float(np.mean(list(map(pmf_error, pmfs.values(), reference[:, 1::2].T))))


def errors(arguments: argparse.Namespace) -> None:
    system, length = arguments.system, arguments.nanoseconds or 20
    reference = reference_of(arguments, system)
    figure = Figure(figsize=(11, 5.2), layout="constrained")
    count = reference.shape[1] // 2
    panels = figure.subplots(2, count // 2, sharey=True).flatten()
    print("| Method | Error (kT) | With simple weights |\n|---|---|---|")
    for colour, method in enumerate(arguments.methods):
        runs = [run_in_pieces(system, method, seed, length, 20) for seed in arguments.seeds]
        found = {kind: [pmfs_of(run, length, kind) for run in runs] for kind in ("itre", "simple")}
        cells = [
            mean_and_range([mean_error(p, reference) for p in each]) for each in found.values()
        ]
        print(f"| {METHODS[method]} | {' | '.join(cells)} |", flush=True)
        for k, pmfs in enumerate(found["itre"] if method in ("paper", "both") else []):
            for panel, (name, curve) in zip(panels, pmfs.items(), strict=True):
                label = METHODS[method] if k == 0 else None
                panel.plot(reference[:, 0], curve, color=f"C{1 - bool(colour)}", lw=1, label=label)
                panel.set(xlabel=f"{name} (rad)", ylim=(0, 16))
    for panel, curve in zip(panels, reference[:, 1::2].T, strict=True):
        trusted = np.where(curve < 8, curve, np.nan)
        panel.plot(reference[:, 0], trusted, "k.", markersize=4, label="replica exchange")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    figure.supylabel("free energy (kT)", fontsize="medium")
    if arguments.plot:
        figure.savefig(arguments.plot, dpi=90)


def long(arguments: argparse.Namespace) -> None:
    length = arguments.nanoseconds or 500
    run = run_in_pieces("trialanine", "paper", 1, length, 20)
    reference, pieces = reference_of(arguments, "trialanine"), read_pieces(run.parent)
    ends = np.array([piece["nanoseconds"] for piece in pieces])
    steps = np.diff(ends, prepend=0) * STEPS_PER_NS
    costs = 1e6 * np.array([piece["cpu_seconds"] for piece in pieces]) / steps
    records = load(run).compressions
    times = sorted({*(t for t in (20, 40, 100, 200, 300, 400) if t < length), length})
    found = {
        kind: [mean_error(pmfs_of(run, time, kind), reference) for time in times]
        for kind in ("itre", "simple")
    }
    print("| ns | Error (kT) | With simple weights | Largest rank | CPU time a step (µs) |")
    print("|---|---|---|---|---|")
    for time, *both in zip(times, *found.values(), strict=True):
        rank = max([record for record in records if record.hills <= 1000 * time][-1].ranks)
        print(f"| {time} | {both[0]:.2f} | {both[1]:.2f} | {rank} | {costs[ends >= time][0]:.0f} |")
    figure = Figure(figsize=(10, 3), layout="constrained")
    by_error, by_rank, by_cost = figure.subplots(1, 3)
    for kind, values in found.items():
        by_error.plot(times, values, "o-", label=f"{kind} weights")
    for label, summary in (("largest", max), ("mean", np.mean)):
        by_rank.plot(
            [r.hills / 1000 for r in records], [summary(r.ranks) for r in records], label=label
        )
    by_cost.plot(ends, costs, "o-")
    labels = ("PMF error (kT)", "rank", "CPU time a step (µs)")
    for panel, label in zip((by_error, by_rank, by_cost), labels, strict=True):
        panel.set(xlabel="time (ns)", ylabel=label, ylim=(0, 1.1 * panel.get_ylim()[1]))
    by_error.legend(frameon=False)
    by_rank.legend(frameon=False)
    if arguments.plot:
        figure.savefig(arguments.plot, dpi=100)


def helices(arguments: argparse.Namespace) -> None:
    """A helix is reached when phi of residues 3 to 7 all have one sign."""
    length = arguments.nanoseconds or 100
    figure = Figure(figsize=(10, 2.6 * len(arguments.methods)), layout="constrained")
    rows = figure.subplots(len(arguments.methods), 2, squeeze=False, width_ratios=[2, 1])
    print("| Method | Transitions between the helices | Asymmetry of F(phi) (kT) |\n|---|---|---|")
    for method, (trace, curves) in zip(arguments.methods, rows, strict=True):
        run = run_in_pieces("aib9", method, arguments.seeds[0], length, 2)
        whole = reweight(run, discard=0, method="simple", until=1000 * length)
        inner = [whole.names.index(f"phi{residue}") for residue in range(3, 8)]
        handedness = np.sign(whole.values[:, inner]).sum(1)
        transitions = np.count_nonzero(np.diff(handedness[np.abs(handedness) == 5]))
        phis = {name: f for name, f in pmfs_of(run, length).items() if name.startswith("phi")}
        # Not a standard deviation: the offset between the two sides is the whole point.
        gaps = [differences(curve[::-1], curve) for curve in phis.values()]
        asymmetry = np.mean([np.sqrt(np.mean(gap**2)) for gap in gaps])
        print(f"| {METHODS[method]} | {transitions} | {asymmetry:.2f} |", flush=True)
        trace.plot(whole.time / 1000, handedness, linewidth=0.6)
        trace.set(title=METHODS[method], xlabel="time (ns)", ylabel="handedness", ylim=(-5.5, 5.5))
        for curve in phis.values():
            curves.plot((np.arange(36) - 17.5) * np.pi / 18, curve, linewidth=1)
        curves.set(xlabel="phi of each residue (rad)", ylabel="free energy (kT)", ylim=(0, 20))
    if arguments.plot:
        figure.savefig(arguments.plot, dpi=100)


def main() -> None:
    studies = {study.__name__: study for study in (errors, long, helices)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("study", choices=studies)
    parser.add_argument("system", nargs="?", default="trialanine")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["paper", "both"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--nanoseconds", type=int)
    parser.add_argument("--reference", type=Path, help="another table of reference PMFs")
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", MetadynamicsWarning)
    studies[arguments.study](arguments)


if __name__ == "__main__":
    main()
