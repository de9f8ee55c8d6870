"""Free-energy errors on model potentials, against their exact marginals.

python benchmarks/model_accuracy.py chain      # 14 coupled angles
python benchmarks/model_accuracy.py pairs      # barriers that no single CV sees
python benchmarks/model_accuracy.py coverage   # are the error bars honest?
"""

import argparse
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from peptide_runs import RUNS
from pmf_error import mean_and_range, mean_error, pmf_error
from recipes import METHODS
from torch import Tensor, nn

from torch_ttmetad import (
    MetadynamicsWarning,
    ParallelBias,
    Sketch,
    TTMetadynamics,
    reweight,
    run_langevin,
)
from torch_ttmetad.models import TorsionChain

HEIGHT = 0.4  # kT; 1 kJ/mol at 300 K
PAPER = Sketch(method="paper", rank=60, tolerance=1e-4, every=10_000)
SETTINGS: dict[str, dict[str, Any]] = {
    "paper": {"height": HEIGHT, "smoothing": 0.05, "basis_size": 31, "sketch": PAPER},
    "train": {"height": HEIGHT},
    "parallel": {"height": 0.0, "parallel_bias": ParallelBias(height=HEIGHT)},
    "both": {"height": HEIGHT, "parallel_bias": True},
    "gentle": {"height": HEIGHT, "bias_factor": 3, "parallel_bias": ParallelBias(bias_factor=8)},
}


class Pairs(nn.Module):
    """Each pair of angles has two wells in its difference, 1.5 kT apart, behind 12 kT.

    The sum of a pair is free, so every single angle is uniform.
    """

    @staticmethod
    def along(difference: Tensor) -> Tensor:
        return 6 * (1 - torch.cos(2 * difference)) + 0.75 * (1 - torch.cos(difference))

    def forward(self, angles: Tensor) -> Tensor:
        return self.along(angles[..., 0::2] - angles[..., 1::2]).sum(-1)


def sample(name: str, method: str, seed: int, potential: Any, start: Tensor, steps: int) -> Path:
    out, count = RUNS / f"{name}-{method}-{seed}", start.shape[1]
    if not (out / "finished").exists():
        cvs = TorsionChain(count).variables()
        metad = TTMetadynamics(cvs, 0.4, kT=1.0, **{"bias_factor": 8} | SETTINGS[method])
        options = {"steps": steps, "timestep": 0.1, "pace": 50, "stride": 10, "seed": seed}
        run_langevin(metad, potential, start, out, **options)
        (out / "finished").touch()
    return out


def chain_start(walkers: int, count: int) -> Tensor:
    return torch.tensor([1.0, 0.7] * (count // 2), dtype=torch.float64).repeat(walkers, 1)


def chain(methods: list[str], seeds: int) -> None:
    """32 walkers and 30,000 steps, so 19,200 hills."""
    model = TorsionChain(14)
    exact = [model.exact_pmf(k) for k in range(14)]
    print("| Method | Error (kT) | With simple weights |\n|---|---|---|")
    for method in methods:
        runs = [
            sample("chain", method, s, model, chain_start(32, 14), 30_000) for s in range(seeds)
        ]
        cells = []
        for weights in ("itre", "simple"):
            errors = [mean_error(reweight(run, method=weights), exact) for run in runs]
            cells.append(mean_and_range(errors))
        print(f"| {METHODS[method]} | {' | '.join(cells)} |", flush=True)


def pairs(methods: list[str], seeds: int) -> None:
    """The error of the PMF along each pair's difference; 32 walkers and 20,000 steps."""
    grid = (torch.arange(720, dtype=torch.float64) + 0.5) * math.pi / 360 - math.pi
    exact = -(-Pairs.along(grid)).reshape(36, -1).logsumexp(1).numpy()
    print("| Method | 2 CVs | 4 CVs | 6 CVs |\n|---|---|---|---|")
    for method in methods:
        cells = []
        for count in (2, 4, 6):
            errors = []
            for seed in range(seeds):
                start = torch.zeros(32, count, dtype=torch.float64)
                ensemble = reweight(sample(f"pairs{count}", method, seed, Pairs(), start, 20_000))
                gaps = ensemble.values[:, 0::2] - ensemble.values[:, 1::2]
                each = []
                for gap in ((gaps + math.pi) % (2 * math.pi)).T:
                    counts = np.histogram(gap, 36, (0, 2 * math.pi), weights=ensemble.weights)[0]
                    with np.errstate(divide="ignore"):
                        each.append(pmf_error(np.log(counts.max() / counts), exact - exact.min()))
                errors.append(float(np.mean(each)))
            cells.append(mean_and_range(errors))
        print(f"| {METHODS[method]} | {' | '.join(cells)} |", flush=True)


def coverage(methods: list[str], seeds: int) -> None:
    """A converged chain of 4 angles: 32 walkers and 12,000 steps."""
    model, covered, ratios = TorsionChain(4), [], []
    for seed in range(100, 100 + seeds):
        ensemble = reweight(sample("coverage", "both", seed, model, chain_start(32, 4), 12_000))
        for k, name in enumerate(ensemble.names):
            pmf, exact = ensemble.pmf(name), model.exact_pmf(k)
            deviation = pmf.free_energy - (exact - exact[pmf.free_energy.argmin()])
            compared = np.isfinite(pmf.free_energy) & (pmf.free_energy > 0)
            covered += list(np.abs(deviation[compared]) < 2 * pmf.error[compared])
            ratios += list(deviation[compared] / pmf.error[compared])
    print(
        f"{np.mean(covered):.1%} of {len(covered)} bins lie within two standard errors; "
        f"the rms of deviation / error is {np.sqrt(np.mean(np.square(ratios))):.2f}"
    )


def main() -> None:
    studies = {study.__name__: study for study in (chain, pairs, coverage)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("study", choices=studies)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, help="3 by default; 20 for coverage")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", MetadynamicsWarning)
    seeds = arguments.seeds or (20 if arguments.study == "coverage" else 3)
    studies[arguments.study](arguments.methods, seeds)


if __name__ == "__main__":
    main()
