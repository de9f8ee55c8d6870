"""AIB9 is achiral, so any difference between its two helices is an error."""

import argparse

import numpy as np
from matplotlib.figure import Figure
from peptide_runs import METHODS, run_in_pieces
from pmf_error import differences, pmfs_of

from torch_ttmetad import InputError, reweight
from torch_ttmetad.analysis.ensemble import Ensemble

INNER_PHIS = [f"phi{residue}" for residue in range(3, 8)]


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
    """A helix is reached when phi of residues 3 to 7 all have one sign."""
    length = arguments.nanoseconds or 48
    figure = Figure(figsize=(10, 2.6 * len(arguments.methods)), layout="constrained")
    rows = figure.subplots(len(arguments.methods), 2, squeeze=False, width_ratios=[2, 1])
    print("| Method | ns | Transitions | Asymmetry (kT) | F(left) - F(right) (kT) | Warnings |")
    print("|---|---|---|---|---|---|")
    for method, (trace, curves) in zip(arguments.methods, rows, strict=True):
        run = run_in_pieces("aib9", method, arguments.seeds[0], length, 2)
        whole = reweight(run, discard=0, method="simple", until=1000 * length)
        handedness = np.sign(whole.values[:, list(map(whole.names.index, INNER_PHIS))]).sum(1)
        for time in (length / 2, length):
            visits = handedness[(np.abs(handedness) == 5) & (whole.time <= 1000 * time)]
            ensemble = reweight(run, until=1000 * time)
            cells = [f"{time:g}", np.count_nonzero(np.diff(visits)), f"{asymmetry(ensemble):.1f}"]
            cells += [helix_difference(ensemble), len(ensemble.warnings())]
            print(f"| {METHODS[method]} | {' | '.join(map(str, cells))} |", flush=True)
        trace.plot(whole.time / 1000, handedness, linewidth=0.6)
        trace.set(title=METHODS[method], xlabel="time (ns)", ylabel="handedness", ylim=(-5.5, 5.5))
        for pmf in (ensemble.pmf(name) for name in ensemble.names if name.startswith("phi")):
            curves.plot(pmf.centres[0], pmf.free_energy, linewidth=1)
        curves.set(xlabel="phi of each residue (rad)", ylabel="free energy (kT)", ylim=(0, 20))
    if arguments.plot:
        figure.savefig(arguments.plot, dpi=100)
