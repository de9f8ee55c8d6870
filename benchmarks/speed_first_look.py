"""Time and memory of `ttmetad cvs` on a long trajectory of a peptide, with 14 dihedrals.

python benchmarks/speed_first_look.py [--frames N] [--format dcd|xtc] [--barostat]

The trajectory is AIB9's structure with noise. A million frames take 1.6 GB of disk as DCD.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from MDAnalysis.lib.formats.libdcd import DCDFile
from MDAnalysis.lib.formats.libmdaxdr import XTCFile

from torch_ttmetad.config.init import starting_config
from torch_ttmetad.io.topology import open_universe

STRUCTURE = Path(__file__).parent.parent / "examples/aib9/system.pdb"


def write_trajectory(path: Path, frames: int, barostat: bool) -> None:
    start, random = open_universe(STRUCTURE).atoms.positions, np.random.default_rng(0)
    shapes = (start + random.normal(0, 0.1, (997, *start.shape))).astype(np.float32)
    edges = 60 + random.normal(0, 0.1 if barostat else 0, frames)
    if path.suffix == ".dcd":
        with DCDFile(str(path), "w") as file:
            file.write_header("", len(start), 0, 1, 1.0, is_periodic=1)
            for k, edge in enumerate(edges):
                file.write(shapes[k % len(shapes)], [edge, 0, edge, 0, 0, edge])
    else:
        with XTCFile(str(path), "w") as file:
            for k, edge in enumerate(edges):
                file.write(shapes[k % len(shapes)] / 10, np.eye(3) * edge / 10, k, k)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=1_000_000)
    parser.add_argument("--format", choices=["dcd", "xtc"], default="dcd")
    parser.add_argument("--barostat", action="store_true", help="each frame has its own box")
    options = parser.parse_args()
    print("| Frames | CPU seconds | Seconds | Peak MB |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        config, trajectory = Path(folder, "config.toml"), Path(folder, f"md.{options.format}")
        text = starting_config(STRUCTURE, False, "resid 2:8")
        assert text.count("[[cv]]") == 14
        config.write_text(text)
        for frames in (options.frames // 10, options.frames):
            write_trajectory(trajectory, frames, options.barostat)
            words = [sys.executable, "-m", "torch_ttmetad", "cvs", config, STRUCTURE, trajectory]
            start, quiet = time.perf_counter(), subprocess.DEVNULL
            process = subprocess.Popen(words, stdout=quiet, stderr=quiet)
            _, process.returncode, usage = os.wait4(process.pid, 0)
            assert process.returncode == 0
            cpu, wall = usage.ru_utime + usage.ru_stime, time.perf_counter() - start
            print(f"| {frames:,} | {cpu:.1f} | {wall:.1f} | {usage.ru_maxrss / 1e3:.0f} |")


if __name__ == "__main__":
    main()
