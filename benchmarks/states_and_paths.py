"""States and barriers against exact answers, and what they cost on a long run.

python benchmarks/states_and_paths.py chain --seeds 11 12
python benchmarks/states_and_paths.py mueller_brown --seeds 11 12 13
python benchmarks/states_and_paths.py cost
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from scipy.optimize import root

from torch_ttmetad import ParallelBias, TTMetadynamics, reweight, run_langevin
from torch_ttmetad.models import MuellerBrown, TorsionChain

PAIRS = ParallelBias(blocks="pairs")
DEEP, SADDLE, SHALLOW = (-0.56, 1.44), (-0.82, 0.62), (0.62, 0.03)


def exact_free_energy(region: Mapping[str, Sequence[float]]) -> float:
    """Of a box of all the chain's angles, by transfer matrices, in kT and up to a constant."""
    chain, pair = TorsionChain(1), TorsionChain(2)
    grid = torch.linspace(-math.pi, math.pi, 721, dtype=torch.float64)[:-1]
    even = chain(grid[:, None])
    odd = pair(torch.stack([torch.zeros_like(grid), grid], dim=1))  # sin(0) switches coupling off
    coupling, weights = torch.outer(grid.sin(), grid.sin()).exp(), torch.ones_like(grid)
    for k, (low, high) in enumerate(region.values()):
        width = high - low if high > low else high - low + 2 * math.pi
        inside = (grid - low) % (2 * math.pi) < width
        weights = (
            (weights @ coupling if k else weights) * inside * (-(odd if k % 2 else even)).exp()
        )
    return -math.log(weights.sum())


def chain_errors(out: str, seed: int, steps: int, angles: int = 6) -> tuple[np.ndarray, np.ndarray]:
    """The true and the stated errors of the ten lowest states, the lowest aside."""
    chain, start = TorsionChain(angles), torch.ones(128, angles, dtype=torch.float64)
    metad = TTMetadynamics(chain.variables(), 0.4, 0, 8, 1.0, parallel_bias=PAIRS)
    run_langevin(metad, chain, start, out, steps=steps, timestep=0.1, pace=50, stride=20, seed=seed)
    states = reweight(out).states()[:10]
    exact = np.array([exact_free_energy(state.region) for state in states])
    found, stated = np.array([(state.free_energy, state.error) for state in states]).T
    return (found - (exact - exact[0]))[1:], stated[1:]


def exact_barrier() -> float:
    """Out of the deepest well of the Mueller-Brown surface, in its own unit."""
    surface = MuellerBrown()

    def slope(point: np.ndarray) -> np.ndarray:
        return torch.autograd.functional.jacobian(surface, torch.tensor(point)).numpy()

    low, high = (float(surface(torch.tensor(root(slope, guess).x))) for guess in (DEEP, SADDLE))
    return high - low


def sample_mueller_brown(out: str, seed: int, steps: int, kT: float) -> None:
    surface, start = MuellerBrown(), torch.tensor(DEEP, dtype=torch.float64).repeat(256, 1)
    metad = TTMetadynamics(surface.variables(), 0.12, 0.08 * kT, 8, kT)
    schedule = {"steps": steps, "timestep": 0.01, "pace": 100, "stride": 5}
    run_langevin(metad, surface, start, out, friction=4, seed=seed, **schedule)


def chain(folder: str, seeds: Sequence[int]) -> None:
    print(
        "| Seed | Largest error (kT) | Stated error (kT) | Within two errors |\n|---|---|---|---|"
    )
    for seed in seeds:
        true, stated = chain_errors(f"{folder}/{seed}", seed, 100_000)
        covered = f"{np.count_nonzero(abs(true) < 2 * stated)} of {len(true)}"
        print(f"| {seed} | {abs(true).max():.2f} | {stated.mean():.2f} | {covered} |", flush=True)


def mueller_brown(folder: str, seeds: Sequence[int]) -> None:
    kT = 10.0
    print("| Seed | Barrier (kT) | Exact (kT) | Bins | Warnings |\n|---|---|---|---|---|")
    for seed in seeds:
        sample_mueller_brown(f"{folder}/{seed}", seed, 10_000, kT)
        ends = (dict(zip("xy", point, strict=True)) for point in (DEEP, SHALLOW))
        path = reweight(f"{folder}/{seed}").path(*ends)
        cells = f"{exact_barrier() / kT:.2f} | {len(path.pmf.centres[0])} | {len(path.warnings)}"
        print(f"| {seed} | {path.barrier:.2f} ± {path.error:.2f} | {cells} |", flush=True)


def cost(folder: str, seeds: Sequence[int]) -> None:
    """In CPU time, of the whole command, with 14 CVs."""
    print("| Command | Frames | CPU time (s) | Peak memory (MB) |\n|---|---|---|---|")
    for frames in (250_000, 1_000_000):
        model, out = TorsionChain(14), f"{folder}/{frames}"
        metad = TTMetadynamics(model.variables(), 0.4, 0, 8, 1.0, parallel_bias=PAIRS)
        schedule = {"steps": frames // 100, "timestep": 0.1, "pace": 5, "stride": 1}
        run_langevin(metad, model, torch.ones(100, 14).double(), out, seed=seeds[0], **schedule)
        for command, *flags in (["states"], ["path", "--from", "x0=1,x2=1", "--to", "x0=-1,x2=-1"]):
            words = [sys.executable, "-m", "torch_ttmetad", command, out, *flags]
            process = subprocess.Popen(words, stdout=subprocess.DEVNULL)
            _, process.returncode, usage = os.wait4(process.pid, 0)
            assert process.returncode == 0, words
            used = f"{usage.ru_utime + usage.ru_stime:.1f} | {usage.ru_maxrss / 1e3:.0f}"
            print(f"| `{command}` | {frames:,} | {used} |", flush=True)


def main() -> None:
    studies = {study.__name__: study for study in (chain, mueller_brown, cost)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("study", choices=list(studies))
    parser.add_argument("--seeds", type=int, nargs="+", default=[11, 12, 13])
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        studies[arguments.study](folder, arguments.seeds)


if __name__ == "__main__":
    main()
