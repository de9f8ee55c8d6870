"""AIB9 is achiral, so any difference between its two helices is an error."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from peptide_runs import run_in_pieces
from pmf_error import differences, mean_and_range, pmfs_of
from recipes import METHODS

from torch_ttmetad import InputError, reweight
from torch_ttmetad.analysis.ensemble import Ensemble

INNER_PHIS = [f"phi{residue}" for residue in range(3, 8)]


def handedness(run: Path, nanoseconds: int) -> tuple[np.ndarray, np.ndarray]:
    """Times in ns, and the sum of the signs of the inner phis, which is 5 or -5 in a helix."""
    whole = reweight(run, discard=0, method="simple", until=1000 * nanoseconds)
    phis = whole.values[:, list(map(whole.names.index, INNER_PHIS))]
    return whole.time / 1000, np.sign(phis).sum(1)


def asymmetry(ensemble: Ensemble) -> float:
    phis = [curve for name, curve in pmfs_of(ensemble).items() if name.startswith("phi")]
    # Not a standard deviation: the offset between the two sides is the whole point.
    return float(np.mean([np.sqrt(np.mean(differences(f[::-1], f) ** 2)) for f in phis]))


def helix_difference(ensemble: Ensemble) -> str:
    right, left = (dict.fromkeys(INNER_PHIS, side) for side in ((-np.pi, 0), (0, np.pi)))
    try:
        return "{:.1f} ± {:.1f}".format(*ensemble.free_energy_difference(right, left))
    except InputError:
        return "one is unvisited"


def helices(arguments: argparse.Namespace) -> None:
    length, methods = arguments.nanoseconds or 20, arguments.methods
    system = arguments.system or "aib9"
    figure = Figure(figsize=(11, 3.2 * len(methods)), layout="constrained")
    parts = figure.subfigures(len(methods), squeeze=False).flatten()
    header = "Transitions | Asymmetry (kT) | F(left) - F(right) (kT) | Effective sample size"
    print(f"| Method | {header} | Warnings |\n{'|---' * 6}|")
    for method, part in zip(methods, parts, strict=True):
        part.suptitle(METHODS[method])
        panels = part.subplot_mosaic(
            [[seed, "pmf"] for seed in arguments.seeds], width_ratios=[2, 1]
        )
        transitions, ensembles = [], []
        for k, seed in enumerate(arguments.seeds):
            run = run_in_pieces(system, method, seed, length, 4, heavy=arguments.heavy)
            times, hands = handedness(run, length)
            transitions.append(np.count_nonzero(np.diff(hands[np.abs(hands) == 5])))
            ensembles.append(reweight(run, until=1000 * length))
            panels[seed].plot(times, hands, color=f"C{k}", linewidth=0.6)
            panels[seed].set(xlabel="time (ns)", ylim=(-6, 6))
            panels[seed].set_yticks([-5, 5], ["right", "left"])
            panels[seed].label_outer()
            middle = ensembles[-1].pmf("phi5")
            panels["pmf"].plot(middle.centres[0], middle.free_energy, color=f"C{k}", linewidth=1)
        panels["pmf"].set(xlabel="phi5 (rad)", ylabel="free energy (kT)", ylim=(0, 25))
        cells = [
            ", ".join(map(str, transitions)),
            mean_and_range(list(map(asymmetry, ensembles)), ".1f"),
            ", ".join(map(helix_difference, ensembles)),
            mean_and_range([each.effective_sample_size for each in ensembles], ".0f"),
            ", ".join(str(len(each.warnings())) for each in ensembles),
        ]
        print(f"| {METHODS[method]} | {' | '.join(cells)} |", flush=True)
    if arguments.plot:
        figure.savefig(arguments.plot, dpi=90)
