"""The two examples whose wells are equal by symmetry, scored and drawn.

python benchmarks/symmetry_examples.py copper_vacancy --plot docs/images/copper-vacancy.png
python benchmarks/symmetry_examples.py proton_transfer --plot docs/images/proton-transfer.png

A finished run in benchmarks/runs/ is used again.
"""

import argparse
import contextlib
import runpy
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from peptide_runs import RUNS
from recipes import EXAMPLES
from scipy.optimize import minimize

from torch_ttmetad import Ensemble, load, reweight
from torch_ttmetad.lammps_interface.startup import open_lammps, start_processes

BINS = 41
KCAL_PER_HARTREE = 627.5095


def static_hop(places: np.ndarray) -> np.ndarray:
    """eV, in plain LAMMPS: all else relaxes, with x of the atom and of the host's centre held."""
    lmp = open_lammps(["-screen", "none", "-log", "none"], start_processes())
    energies = []
    for x in places:
        lmp.commands_string(
            f"""clear
            include crystal.lmp
            fix centre host spring tether 1000 $(xcm(host,x)) NULL NULL 0
            fix_modify centre energy yes
            displace_atoms all random 0.02 0.02 0.02 1 units box  # or symmetry might hold a maximum
            set atom 1 x {x}
            fix atom hopper setforce 0 NULL NULL
            minimize 0 1e-5 1000 10000"""
        )
        energies.append(lmp.get_thermo("pe"))
    lmp.close()
    return np.array(energies)


def static_transfer(places: np.ndarray) -> np.ndarray:
    """kcal/mol, from the model alone: all else relaxes, with d1 - d2 held by a stiff spring."""
    model = runpy.run_path("ani.py")["build"]()
    atoms = np.loadtxt(Path("malonaldehyde.data").read_text().split("Atoms")[1].splitlines()[1:])
    types, box = torch.tensor(atoms[:, 1]).long(), torch.zeros(3, 3).double()

    def restrained(flat: np.ndarray, place: float, spring: float) -> tuple[float, np.ndarray]:
        positions = torch.tensor(flat.reshape(-1, 3), requires_grad=True)
        d1, d2 = (positions[1:3] - positions[0]).norm(dim=1)
        energy = KCAL_PER_HARTREE * model(positions, types, box) + spring * (d1 - d2 - place) ** 2
        return energy.item(), torch.autograd.grad(energy, positions)[0].numpy().ravel()

    flat, energies = atoms[:, 2:].ravel(), []
    for place in places:
        flat = minimize(restrained, flat, (place, 2000), "BFGS", jac=True, tol=0.05).x
        energies.append(restrained(flat, place, 0)[0])
    return np.array(energies)


class Example(NamedTuple):
    cv: str
    label: str
    well: tuple[float, float]  # on the positive side
    unit: str
    static: Callable[[np.ndarray], np.ndarray]
    minimum: float  # near the static one


STUDIES = {
    "copper_vacancy": Example("hop", "x of the atom (Å)", (0.6, 1.6), "eV", static_hop, 1.25),
    "proton_transfer": Example(
        "transfer", "d1 - d2 (Å)", (0.3, 1.0), "kcal/mol", static_transfer, 0.76
    ),
}


def run(name: str, seed: int) -> Path:
    folder = RUNS.absolute() / f"{name}-{seed}"
    if not (folder / "finished").exists():
        folder.mkdir(parents=True)
        command = [sys.executable, "-m", "torch_ttmetad", "run", "in.lammps"]
        command += ["--config", "config.toml", "--out", str(folder / "run")]
        command += ["--", "-log", str(folder / "log"), "-screen", "none", "-var", "seed", str(seed)]
        subprocess.run(command, cwd=EXAMPLES / name, check=True)
        (folder / "finished").touch()
    return folder / "run"


def well_difference(ensemble: Ensemble, example: Example) -> tuple[float, float]:
    near, far = example.well
    return ensemble.free_energy_difference({example.cv: (-far, -near)}, {example.cv: (near, far)})


def study(name: str, seed: int, plot: Path | None) -> None:
    example, folder = STUDIES[name], run(name, seed)
    ensemble, kT = reweight(folder), load(folder).kT
    pmf = ensemble.pmf(example.cv, bins=BINS)
    (centres,), top = pmf.centres, BINS // 2
    places = np.linspace(-1.25, 0, 11) * example.minimum
    with contextlib.chdir(EXAMPLES / name):
        static = example.static(places)
    static -= static.min()
    values = ensemble.values[:, ensemble.names.index(example.cv)]
    crossings = np.count_nonzero(np.diff(np.sign(values[abs(values) > example.well[0]])))
    print("wells: {:.2f} +- {:.2f} kT apart".format(*well_difference(ensemble, example)))
    print(f"{crossings} crossings in the weighted part of {ensemble.time.max():.0f} ps")
    print(
        f"barrier: {pmf.free_energy[top] * kT:.3f} +- {pmf.error[top] * kT:.3f} {example.unit}, "
        f"static {static[-1]:.3f}; kT is {kT:.4f}"
    )
    print("warnings:", "; ".join(ensemble.warnings()) or "none")
    if plot is None:
        return

    figure = Figure(figsize=(8, 3), layout="constrained")
    by_place, by_time = figure.subplots(1, 2)
    is_shown = abs(centres) <= example.well[1]
    x, free, error = centres[is_shown], pmf.free_energy[is_shown], pmf.error[is_shown]
    by_place.plot(x, free * kT, label="free energy")
    by_place.fill_between(x, (free - 2 * error) * kT, (free + 2 * error) * kT, alpha=0.25)
    by_place.plot(-x, free * kT, "--", label="its mirror image")
    by_place.plot([*places, *-places], [*static, *static], "k.", label="static")
    by_place.set(xlabel=example.label, ylabel=f"energy ({example.unit})")
    by_place.set_ylim(top=1.25 * by_place.get_ylim()[1])
    by_place.legend(frameon=False, ncols=3, loc="upper center", columnspacing=0.8, fontsize=8)
    times = np.linspace(0.25, 1, 7) * ensemble.time.max()
    found = np.array([well_difference(reweight(folder, until=time), example) for time in times])
    by_time.errorbar(times, found[:, 0], 2 * found[:, 1], fmt="o-", capsize=3)
    by_time.axhline(0, color="k", linewidth=0.8)
    by_time.set(xlabel="time (ps)", ylabel="right well - left well (kT)")
    figure.savefig(plot, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("example", choices=list(STUDIES))
    parser.add_argument("--seed", type=int, default=2603)
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()
    study(arguments.example, arguments.seed, arguments.plot)


if __name__ == "__main__":
    main()
