"""Free energies of the peptides. Each study first does the runs that are missing.

python benchmarks/peptide_accuracy.py errors trialanine    # each method, 3 seeds of 20 ns
python benchmarks/peptide_accuracy.py long --heavy         # the paper's method on ditryptophan
python benchmarks/peptide_accuracy.py helices              # AIB9 with 14 CVs
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch
from aib9_helices import helices
from long_run import long_run
from matplotlib.figure import Figure
from peptide_runs import HERE, run_in_pieces
from pmf_error import mean_and_range, mean_error, pmfs_of
from recipes import METHODS, example_of

from torch_ttmetad import MetadynamicsWarning, reweight
from torch_ttmetad.store.run_folder import RunFolder


def reference_of(arguments: argparse.Namespace, system: str, names: list[str]) -> np.ndarray:
    """The angles, and then the free energy of each of these CVs, as columns."""
    path = arguments.reference or HERE / "reference" / f"{example_of(system)[0].name}.pmf"
    header = path.read_text().splitlines()[1].split()[1:]
    return np.loadtxt(path, usecols=[0, *map(header.index, names)])


def errors(arguments: argparse.Namespace) -> None:
    system, length = arguments.system or "trialanine", arguments.nanoseconds or 20
    options = {"nanoseconds": length, "piece": 20, "heavy": arguments.heavy}
    names = reweight(
        run_in_pieces(system, arguments.methods[0], arguments.seeds[0], **options)
    ).names
    reference = reference_of(arguments, system, names)
    curves = reference[:, 1:].T
    figure = Figure(figsize=(11, 5.2), layout="constrained")
    panels = figure.subplots(2, len(names) // 2, sharey=True, squeeze=False).flatten()
    print("| Method | Error (kT) | With simple weights | Effective sample size | Warnings |")
    print("|---" * 5 + "|")
    for colour, method in enumerate(arguments.methods):
        runs = [run_in_pieces(system, method, seed, **options) for seed in arguments.seeds]
        found = {
            kind: [reweight(run, method=kind, until=1000 * length) for run in runs]
            for kind in ("itre", "simple")
        }
        cells = [
            mean_and_range([mean_error(ensemble, curves) for ensemble in each])
            for each in found.values()
        ]
        cells.append(mean_and_range([each.effective_sample_size for each in found["itre"]], ".0f"))
        cells.append(", ".join(str(len(each.warnings())) for each in found["itre"]))
        print(f"| {METHODS[method]} | {' | '.join(cells)} |", flush=True)
        for k, ensemble in enumerate(found["itre"] if colour < 2 else []):
            for panel, (name, curve) in zip(panels, pmfs_of(ensemble).items(), strict=True):
                label = METHODS[method] if k == 0 else None
                panel.plot(
                    reference[:, 0],
                    curve,
                    color=f"C{len(arguments.methods[:2]) - 1 - colour}",
                    lw=1,
                    label=label,
                )
                panel.set(xlabel=f"{name} (rad)", ylim=(0, 16))
    for panel, curve in zip(panels, curves, strict=True):
        trusted = np.where(curve < 8, curve, np.nan)
        panel.plot(reference[:, 0], trusted, "k.", markersize=4, label="reference")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    figure.supylabel("free energy (kT)", fontsize="medium")
    if arguments.plot:
        figure.savefig(arguments.plot, dpi=90)


def long(arguments: argparse.Namespace) -> None:
    system, length = arguments.system or "ditryptophan", arguments.nanoseconds or 200
    seed, walkers = arguments.seeds[0], arguments.walkers
    run = run_in_pieces(system, "paper", seed, length, 20, walkers, arguments.heavy)
    names = [axis.name for axis in RunFolder(run).axes]
    long_run(run, length, reference_of(arguments, system, names)[:, 1:].T, arguments.plot)


def main() -> None:
    studies = {study.__name__: study for study in (errors, long, helices)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("study", choices=studies)
    parser.add_argument("system", nargs="?", help="an example's folder, or a variant of it")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["both", "blocks"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[31, 32, 33])
    parser.add_argument("--nanoseconds", type=int)
    parser.add_argument("--walkers", type=int, default=1, help="of the long run")
    parser.add_argument("--heavy", action="store_true", help="heavy hydrogens and steps of 4 fs")
    parser.add_argument("--reference", type=Path, help="another table of reference PMFs")
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", MetadynamicsWarning)
    studies[arguments.study](arguments)


if __name__ == "__main__":
    main()
