"""AIB9 is achiral, so any difference between its two helices is an error."""

import argparse
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from peptide_runs import run_in_pieces
from pmf_error import differences, mean_and_range, pmfs_of
from recipes import METHODS, TILT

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


def exact_difference(ensemble: Ensemble, tilt: float) -> float:
    """F(left) - F(right) under the energy E = tilt sum sin(phi), in kT.

    Without E they are equal, and E raises each helix by ln <exp(E)>, a mean within that helix
    alone. So this does not depend on how often the run changed hand.
    """
    phis = [k for k, name in enumerate(ensemble.names) if name.startswith("phi")]
    factors = np.exp(tilt * np.sin(ensemble.values[:, phis]).sum(1))
    hands = np.sign(ensemble.values[:, list(map(ensemble.names.index, INNER_PHIS))]).sum(1)
    left, right = (np.average(factors, weights=ensemble.weights * (hands == h)) for h in (5, -5))
    return float(np.log(left / right))


def helix_difference(ensemble: Ensemble, tilt: float) -> str:
    right, left = (dict.fromkeys(INNER_PHIS, side) for side in ((-np.pi, 0), (0, np.pi)))
    try:
        found = "{:.2f} ± {:.2f}".format(*ensemble.free_energy_difference(right, left))
    except InputError:
        return "one is unvisited"
    return f"{found} (exact: {exact_difference(ensemble, tilt):.2f})" if tilt else found


def helices(arguments: argparse.Namespace) -> None:
    length, methods = arguments.nanoseconds or 20, arguments.methods
    system = arguments.system or "aib9"
    figure = Figure(figsize=(11, 3.2 * len(methods)), layout="constrained")
    parts = figure.subfigures(len(methods), squeeze=False).flatten()
    tilt = TILT if system == "aib9-tilted" else 0.0
    header = "Changes of hand in each 20 ns | Asymmetry (kT) | F(left) - F(right) (kT)"
    header += " | Effective sample size"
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
            is_helix = np.abs(hands) == 5
            changed_at = times[is_helix][1:][np.diff(hands[is_helix]) != 0]
            counts = np.histogram(changed_at, np.arange(0, length + 20, 20))[0]
            transitions.append(" + ".join(map(str, counts)))
            ensembles.append(reweight(run, until=1000 * length))
            panels[seed].plot(times, hands, color=f"C{k}", linewidth=0.6)
            panels[seed].set(xlabel="time (ns)", ylim=(-6, 6))
            panels[seed].set_yticks([-5, 5], ["right", "left"])
            panels[seed].label_outer()
            middle = ensembles[-1].pmf("phi5")
            panels["pmf"].plot(middle.centres[0], middle.free_energy, color=f"C{k}", linewidth=1)
        panels["pmf"].set(xlabel="phi5 (rad)", ylabel="free energy (kT)", ylim=(0, 25))
        cells = [
            ", ".join(transitions),
            mean_and_range(list(map(asymmetry, ensembles)), ".1f"),
            ", ".join(helix_difference(each, tilt) for each in ensembles),
            mean_and_range([each.effective_sample_size for each in ensembles], ".0f"),
            ", ".join(str(len(each.warnings())) for each in ensembles),
        ]
        print(f"| {METHODS[method]} | {' | '.join(cells)} |", flush=True)
        for seed, ensemble in zip(arguments.seeds, ensembles, strict=True):
            for warning in ensemble.warnings():
                print(f"seed {seed}: {warning}", file=sys.stderr)
    if arguments.plot:
        figure.savefig(arguments.plot, dpi=90)
