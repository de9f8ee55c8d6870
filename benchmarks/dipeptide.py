"""Alanine dipeptide, in the settings that the manual reports.

python benchmarks/dipeptide.py classical   # 10 ns in vacuum, and across a periodic box's corner
python benchmarks/dipeptide.py ani         # on ANI-1ccx, with and without the bias
"""

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np
from peptide_runs import HERE, RUNS
from pmf_error import pmf_error
from recipes import EXAMPLES

from torch_ttmetad import reweight

# The script holds the molecule at the origin, which this makes the corner of the box.
CORNER = "change_box all boundary p p p x final 0 120 y final 0 120 z final 0 120 units box\n"


def run(name: str, example: str, script: str, config: str, *flags: str) -> Path:
    folder = RUNS / name
    if not (folder / "finished").exists():
        folder.mkdir(parents=True)
        (folder / "in.lammps").write_text(script)
        (folder / "config.toml").write_text(config)
        command = [sys.executable, "-m", "torch_ttmetad", "run", str(folder / "in.lammps")]
        command += ["--config", str(folder / "config.toml"), "--out", str(folder / "run")]
        command += ["--", "-log", str(folder / "log"), "-screen", "none", *flags]
        subprocess.run(command, cwd=EXAMPLES / example, check=True)
        (folder / "finished").touch()
    return folder / "run"


def classical(reference: Path) -> None:
    example, table = "alanine_dipeptide", np.loadtxt(reference)
    script, config = (
        (EXAMPLES / example / name).read_text() for name in ("in.lammps", "paper.toml")
    )
    across = script.replace("\ntimestep", f"\n{CORNER}timestep")
    print("| Alanine dipeptide | phi | psi |\n|---|---|---|")
    for name, text in (("vacuum", script), ("across the corner", across)):
        folder = f"dipeptide-{name.split()[0]}"
        flags = ["-var", "checkpoint", str(RUNS / folder / "checkpoint")]
        ensemble = reweight(run(folder, example, text, config, *flags))
        found = [ensemble.pmf(cv).free_energy for cv in ("phi", "psi")]
        errors = map(pmf_error, found, table[:, 1::2].T)
        print(f"| {name} | {' | '.join(f'{error:.2f}' for error in errors)} |", flush=True)


def ani() -> None:
    example = EXAMPLES / "ani_dipeptide"
    script = (example / "in.lammps").read_text()
    config = (example / "config.toml").read_text().replace("ani.py", str(example / "ani.py"))
    for name, text in (("biased", config), ("unbiased", f"{config}freeze_at = 0\n")):
        phi = reweight(run(f"ani-{name}", example.name, script, text), discard=0).values[:, 0]
        sides = np.sign(phi[np.abs(np.sin(phi)) > 0.8])  # well inside either basin
        print(f"{name}: phi changed sides {np.count_nonzero(np.diff(sides))} times", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("study", choices=["classical", "ani"])
    parser.add_argument("--reference", type=Path, default=HERE / "reference/alanine_dipeptide.pmf")
    arguments = parser.parse_args()
    if arguments.study == "ani":
        ani()
    else:
        classical(arguments.reference)


if __name__ == "__main__":
    main()
