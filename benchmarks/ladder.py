"""The ladder of temperatures in stock LAMMPS: is it exact, and does it notice damage?

python benchmarks/ladder.py barostat   # a liquid's mean volume and energy, beside plain LAMMPS
python benchmarks/ladder.py damage     # copper and malonaldehyde, heated too far and not
"""

import argparse
import re
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
from peptide_runs import RUNS, mpiexec
from recipes import EXAMPLES, FIX

from torch_ttmetad import MetadynamicsWarning, reweight
from torch_ttmetad.lammps_interface.startup import open_lammps, start_processes

LIQUID = """
lattice fcc 0.8
region box block 0 3 0 3 0 3
create_box 1 box
create_atoms 1 box
mass 1 1
pair_style lj/cut 2
pair_coeff 1 1 1 1
pair_modify shift yes
velocity all create 3 {seed}
"""
DYNAMICS = """
timestep 0.006
neigh_modify delay 0
thermo_modify norm no
fix move all nph iso 2 2 1.5
fix bath all langevin 1.2 1.2 0.5 {seed} zero yes
"""
LADDER = """
temperature = 1.2
[[cv]]
name = "volume"
kind = "volume"
bias = false
[metadynamics]
pace = 100
[multithermal]
max_temperature = 1.8
[output]
stride = 20
"""


def launch(folder: Path, script: str, *flags: str, ranks: int = 1, cwd: Path | None = None) -> None:
    (folder / "in.lammps").write_text(script)
    command = mpiexec(ranks) if ranks > 1 else []
    command += [sys.executable, "-m", "torch_ttmetad", "run", str(folder / "in.lammps"), *flags]
    command += ["--config", str(folder / "config.toml"), "--out", str(folder / "run")]
    subprocess.run([*command, "--", "-log", "none", "-screen", "none"], cwd=cwd or folder)


def new_folder(name: str, config: str) -> Path:
    folder = RUNS.absolute() / name
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    (folder / "config.toml").write_text(config)
    return folder


def means(weights: np.ndarray, *columns: np.ndarray) -> str:
    """With standard errors from 20 blocks."""
    cells = []
    for column in columns:
        mean = np.average(column, weights=weights)
        blocks = [part.sum() for part in np.array_split(weights * (column - mean), 20)]
        cells.append(f"{mean:.2f} ± {np.linalg.norm(blocks) / weights.sum():.2f}")
    return " | ".join(cells)


def barostat(seed: int, steps: int = 200_000) -> None:
    """108 Lennard-Jones atoms. Each run with a ladder is restarted halfway."""
    print("| Run | Volume | Energy |\n|---|---|---|")
    log = new_folder(f"liquid-plain-{seed}", "") / "plain.txt"
    lmp = open_lammps(["-screen", "none", "-log", "none"], start_processes())
    lmp.commands_string(
        (LIQUID + DYNAMICS).format(seed=seed)
        + f'run 10000\nfix log all print 20 "$(vol) $(pe)" file {log} screen no\nrun {steps}'
    )
    lmp.close()
    plain = np.loadtxt(log)
    print(f"| plain LAMMPS | {means(np.ones(len(plain)), *plain.T)} |", flush=True)
    for ranks in (1, 2):
        folder = new_folder(f"liquid-ladder-{ranks}-{seed}", LADDER)
        for k, (start, flags) in enumerate([(LIQUID, []), ("read_restart half\n", ["--resume"])]):
            script = f"{start}{FIX}{DYNAMICS}run {steps // 2}\nwrite_restart half\n"
            launch(folder, script.format(seed=100 * seed + 10 * ranks + k), *flags, ranks=ranks)
        ensemble = reweight(folder / "run")
        found = means(ensemble.weights, ensemble.values[:, 0], ensemble.potential)
        print(f"| a ladder, on {ranks} of 2 cores | {found} |", flush=True)


def damage(seed: int) -> None:
    cases = {
        "copper_vacancy": {600: 30_000, 3000: 90_000},
        "proton_transfer": {600: 4000, 9000: 20_000},
    }
    for name, lengths in cases.items():
        example = EXAMPLES / name
        config = (example / "config.toml").read_text().replace("ani.py", str(example / "ani.py"))
        script = (example / "in.lammps").read_text().replace(FIX, "")
        script = f"variable seed index {seed}\n{script}"
        # Potentials go above our fix, and the thermostat below it.
        thermostat = re.search("fix +thermostat.*\n", script)[0]
        script = script.replace(thermostat, "").replace(
            "thermo_style", f"{FIX}{thermostat}thermo_style"
        )
        for hottest, steps in lengths.items():
            ladder = f"[multithermal]\nmax_temperature = {hottest}\n"
            folder = new_folder(f"{name}-{hottest}-{seed}", config + ladder)
            launch(folder, f"variable steps index {steps}\n{script}", cwd=example)
            found = [text for text in reweight(folder / "run").warnings() if "heat" in text]
            print(f"{name}, up to {hottest} K: {'; '.join(found) or 'no damage'}", flush=True)


def main() -> None:
    studies = {study.__name__: study for study in (barostat, damage)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("study", choices=studies)
    parser.add_argument("--seed", type=int, default=51)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", MetadynamicsWarning)
    studies[arguments.study](arguments.seed)


if __name__ == "__main__":
    main()
