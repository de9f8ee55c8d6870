"""Every speed figure of the manual, as a ratio from one run. Needs two quiet cores.

    python benchmarks/speed.py [ROW ...] [--plot FILE]

Prints a Markdown table with the median and the range of the repeats.
"""

import argparse
import warnings
from pathlib import Path

import speed_analysis
import speed_lammps
import speed_processes
import speed_torch
import torch
from timing import HEADER

from torch_ttmetad import MetadynamicsWarning

ROWS = {
    measure.__name__: measure
    for measure in (
        speed_lammps.million_hills,  # first, since it reads the process's peak memory
        speed_lammps.blocks_over_time,
        speed_lammps.blocks,
        speed_lammps.ladder,
        speed_lammps.alanine,
        speed_lammps.many_cvs,
        speed_lammps.ditryptophan,
        speed_lammps.learned_potential,
        speed_processes.large_system,
        speed_torch.compression,
        speed_torch.scaling,
        speed_torch.batch,
        speed_torch.compiled_module,
        speed_processes.walkers,
        speed_processes.start_up,
        speed_analysis.analysis,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of: {', '.join(ROWS)}")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--plot", type=Path, help="draw the cost against hills and CVs")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", MetadynamicsWarning)
    print(HEADER)
    for name in arguments.rows or ROWS:
        for row in ROWS[name](arguments.repeats):
            print(row, flush=True)
    if arguments.plot:
        speed_lammps.draw_costs(arguments.plot.absolute())


if __name__ == "__main__":
    main()
