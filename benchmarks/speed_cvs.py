"""What a CV over all atoms adds to a step of an EAM crystal, as ratios. Needs two quiet cores.

    python benchmarks/speed_cvs.py

Prints a Markdown table with the median and the range of the repeats.
"""

import argparse
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from peptide_runs import mpiexec
from timing import HEADER, Measure, Row, in_turn, ratio_row, seconds

from torch_ttmetad import Coordination, Steinhardt, TTMetadynamics
from torch_ttmetad.lammps_interface import attach
from torch_ttmetad.lammps_interface.startup import open_lammps, start_processes
from torch_ttmetad.run.processes import Processes

R0, CUTOFF = 3.0, 4.9  # three shells of neighbours, as in the potential itself
KT, PACE = 8.617343e-5 * 300, 100
CELLS = {4000: "0 10 0 10 0 10", 40_000: "0 25 0 20 0 20"}
STEPS = {4000: 100, 40_000: 25}  # in a turn
COPPER = """
units metal
atom_modify map array
lattice fcc 3.615
region box block {cells}
create_box 1 box
create_atoms 1 box
pair_style eam
pair_coeff 1 1 "{potentials}/Cu_u3.eam"
neighbor 1.0 bin
neigh_modify every 1 delay 5 check yes
velocity all create 600 1 loop geom
timestep 0.005
fix move all nve
"""
# With this tolerance its switching function is ours. Its pair list is renewed at fixed steps.
COLVARS = """
colvarsTrajFrequency 0
colvarsRestartFrequency 0
colvar {{
  name c
  selfCoordNum {{
    group1 {{
      atomNumbersRange 1-{atoms}
    }}
    cutoff {r0}
    tolerance {tolerance}
    pairListFrequency 100
  }}
}}
metadynamics {{
  colvars c
  hillWeight 0.01
  gaussianSigmas 20
  newHillFrequency {pace}
  useGrids off
}}
"""


def copper(atoms: int, processes: Processes) -> Any:
    """The EAM benchmark of LAMMPS, at 300 K."""
    lmp = open_lammps(["-screen", "none", "-log", "none", "-nocite"], processes)
    potentials = Path(sys.modules["lammps"].__file__ or "").parent / "share/lammps/potentials"
    lmp.commands_string(COPPER.format(cells=CELLS[atoms], potentials=potentials))
    return lmp


def step_time(lmp: Any, steps: int) -> Measure:
    lmp.command("run 0 post no")
    return lambda: seconds(lambda: lmp.command(f"run {steps} pre no post no")) / steps


def crystal(atoms: int, repeats: int, processes: Processes, folder: Path) -> Iterator[Row]:
    attached = ExitStack()

    def biased(cv: Any, sigma: float) -> Measure:
        lmp, metad = copper(atoms, processes), TTMetadynamics([cv], sigma, 0.01, 8, KT)
        run = folder / f"{cv.name}{atoms}"
        attached.enter_context(attach(lmp, metad, run, pace=PACE, progress=False))
        return step_time(lmp, STEPS[atoms])

    ranks = processes.ranks_per_walker
    contacts = Coordination("c", range(atoms), r0=R0, cutoff=CUTOFF, bounds=(4 * atoms, 6 * atoms))
    what = f"coordination of {atoms:,} atoms, biased step / plain step, ranks: {ranks}"
    rows = {what: biased(contacts, atoms / 200)}
    if atoms == 4000 and ranks == 1:
        path, peer = folder / "colvars", copper(atoms, processes)
        tolerance = 1 / (1 + (CUTOFF / R0) ** 6)
        path.write_text(COLVARS.format(atoms=atoms, r0=R0, tolerance=tolerance, pace=PACE))
        peer.command(f"fix peer all colvars {path} output {path}.out")
        rows["the same for Colvars with a pair list, which is quadratic"] = step_time(peer, 100)
        order = Steinhardt("q6", range(atoms), cutoff=3.3, bounds=(0, 0.7))
        rows["the same for Q6 of the first shell"] = biased(order, 0.005)
    plain = step_time(copper(atoms, processes), STEPS[atoms])
    with attached:
        base, *times = in_turn(repeats, plain, *rows.values())
    for name, ours in zip(rows, times, strict=True):
        yield ratio_row(name, ours, base)


def by_timers(repeats: int, processes: Processes, folder: Path) -> Row:
    """Our fix's time over the pair style's, as LAMMPS reports them, averaged over the ranks."""
    contacts = Coordination("c", range(4000), r0=R0, cutoff=CUTOFF, bounds=(16_000, 24_000))
    lmp, log = copper(4000, processes), folder / "timers.log"
    with attach(
        lmp,
        TTMetadynamics([contacts], 20, 0.01, 8, KT),
        folder / "timers",
        pace=PACE,
        progress=False,
    ):
        lmp.commands_list(["run 300", f"log {log}", *["run 300"] * repeats, "log none"])
    text = processes.on_root(log.read_text)
    ours, pair = (
        [float(mean) / 300 for mean in re.findall(rf"^{part} +\|[^|]+\|([^|]+)", text, re.M)]
        for part in ("Modify", "Pair")
    )
    ranks = processes.ranks_per_walker
    what = f"coordination of 4,000 atoms / EAM, by LAMMPS's timers, ranks: {ranks}"
    return ratio_row(what, ours, pair)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    repeats, processes = parser.parse_args().repeats, start_processes()
    is_alone = processes.ranks_per_walker == 1
    if is_alone:
        print(HEADER)
    with tempfile.TemporaryDirectory() as scratch:
        folder = processes.on_root(lambda: Path(scratch))
        row = by_timers(repeats, processes, folder)
        if processes.is_root:
            print(row, flush=True)
        for atoms in CELLS:
            for row in crystal(atoms, repeats, processes, folder):
                if processes.is_root:
                    print(row, flush=True)
        processes.gather(None)  # all have closed their runs
    if is_alone:
        subprocess.run([*mpiexec(2), sys.executable, *sys.argv], check=True)


if __name__ == "__main__":
    main()
