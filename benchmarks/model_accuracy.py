"""Free-energy errors on model potentials, against their exact marginals.

python benchmarks/model_accuracy.py pairs      # barriers hidden in pairs of CVs
python benchmarks/model_accuracy.py groups     # barriers hidden in three or four CVs
python benchmarks/model_accuracy.py chain      # 14 coupled angles
python benchmarks/model_accuracy.py coverage   # are the error bars honest?
"""

import argparse
import shutil
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from hidden_barriers import HiddenBarriers
from peptide_runs import RUNS
from pmf_error import mean_and_range, mean_error
from recipes import METHODS
from torch import Tensor

from torch_ttmetad import (
    Ensemble,
    MetadynamicsWarning,
    Multithermal,
    ParallelBias,
    Sketch,
    TTMetadynamics,
    reweight,
    run_langevin,
)
from torch_ttmetad.bias.blocks import RECOMMENDED_BIAS_FACTOR
from torch_ttmetad.models import TorsionChain

WALKERS = 32
HEIGHT = 0.4  # kT; 1 kJ/mol at 300 K
PAPER = Sketch(method="paper", rank=60, tolerance=1e-4, every=10_000)
TITLES = METHODS | {"groups": "a train on each group"}


def settings(method: str, model: Any) -> dict[str, Any]:
    if method in ("blocks", "blocks-joint", "neighbours", "groups", "ladder"):
        rule = "neighbours" if method == "neighbours" else "pairs"
        blocks = model.groups() if method == "groups" else rule
        parallel = ParallelBias(blocks=blocks, bias_factor=RECOMMENDED_BIAS_FACTOR)
        ladder = Multithermal(max_kT=2.5) if method == "ladder" else None
        height = HEIGHT * (method == "blocks-joint")
        return {"height": height, "parallel_bias": parallel, "multithermal": ladder}
    return {
        "paper": {"height": HEIGHT, "smoothing": 0.05, "basis_size": 31, "sketch": PAPER},
        "train": {"height": HEIGHT},
        "parallel": {"height": 0.0, "parallel_bias": ParallelBias(height=HEIGHT)},
        "both": {"height": HEIGHT, "parallel_bias": True},
    }[method]


def sample(
    name: str, method: str, seed: int, model: Any, start: Tensor, steps: int, kT: float = 1.0
) -> Ensemble:
    out = RUNS / f"{name}-{method}-{seed}"
    if not (out / "finished").exists():
        shutil.rmtree(out, ignore_errors=True)
        metad = TTMetadynamics(
            model.variables(), 0.4, bias_factor=8, kT=1.0, **settings(method, model)
        )
        options = {"steps": steps, "timestep": 0.1, "pace": 50, "stride": 10, "seed": seed}
        run_langevin(metad, model, start, out, **options)
        (out / "finished").touch()
    return reweight(out, kT=kT)


def chain_start(count: int) -> Tensor:
    return torch.tensor([1.0, 0.7] * (count // 2), dtype=torch.float64).repeat(WALKERS, 1)


def cell(ensembles: list[Ensemble], error: Callable[[Ensemble], float]) -> str:
    warned = sum(bool(ensemble.warnings()) for ensemble in ensembles)
    return mean_and_range(list(map(error, ensembles))) + f", {warned} warned" * bool(warned)


def chain(methods: list[str], seeds: list[int]) -> None:
    """30,000 steps, so 19,200 hills."""
    model = TorsionChain(14)
    print("| Method | kT | Error (kT) | Effective sample size |\n|---|---|---|---|")
    for method in methods or ["both", "blocks"]:
        for kT in (1.0, 1.7) if method == "ladder" else (1.0,):
            exact, start = [model.exact_pmf(k, kT=kT) for k in range(14)], chain_start(14)
            runs = [sample("chain", method, seed, model, start, 30_000, kT) for seed in seeds]
            sizes = mean_and_range([run.effective_sample_size for run in runs], ".0f")
            errors = cell(runs, partial(mean_error, references=exact))
            print(f"| {TITLES[method]} | {kT:g} | {errors} | {sizes} |", flush=True)


def hidden(models: dict[str, HiddenBarriers], methods: list[str], seeds: list[int]) -> None:
    """20,000 steps, so 12,800 hills."""
    print(f"| Method | {' | '.join(models)} |\n{'|---' * (len(models) + 1)}|")
    for method in methods:
        cells = []
        for model in models.values():
            name = f"hidden-{model.count}-{model.size}" + "-bounded" * model.bounded
            start = torch.zeros(WALKERS, model.count, dtype=torch.float64)
            runs = [sample(name, method, seed, model, start, 20_000) for seed in seeds]
            cells.append(cell(runs, model.error))
        print(f"| {TITLES[method]} | {' | '.join(cells)} |", flush=True)


def pairs(methods: list[str], seeds: list[int]) -> None:
    models = {f"{count} CVs": HiddenBarriers(count) for count in (6, 8, 14)}
    models["8 bounded CVs"] = HiddenBarriers(8, bounded=True)
    hidden(models, methods or ["both", "blocks"], seeds)


def groups(methods: list[str], seeds: list[int]) -> None:
    models = {"two triples": HiddenBarriers(6, 3), "two quadruples": HiddenBarriers(8, 4)}
    hidden(models, methods or ["both", "blocks", "groups"], seeds)


def coverage(methods: list[str], seeds: list[int]) -> None:
    """A converged chain of 4 angles, after 12,000 steps."""
    model = TorsionChain(4)
    for method in methods or ["blocks"]:
        ratios, warned = [], 0
        for seed in seeds:
            ensemble = sample("coverage", method, seed, model, chain_start(4), 12_000)
            warned += bool(ensemble.warnings())
            for k, name in enumerate(ensemble.names):
                pmf, exact = ensemble.pmf(name), model.exact_pmf(k)
                deviation = pmf.free_energy - (exact - exact[pmf.free_energy.argmin()])
                compared = np.isfinite(pmf.free_energy) & (pmf.free_energy > 0)
                ratios += list(deviation[compared] / pmf.error[compared])
        print(
            f"{TITLES[method]}: {np.mean(np.abs(ratios) < 2):.1%} of {len(ratios)} bins lie within "
            f"two standard errors; the rms of deviation / error is "
            f"{np.sqrt(np.mean(np.square(ratios))):.2f}; {warned} of {len(seeds)} runs are warned"
        )


def main() -> None:
    studies = {study.__name__: study for study in (pairs, groups, chain, coverage)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("study", choices=studies)
    parser.add_argument("--methods", nargs="+", choices=TITLES)
    parser.add_argument("--seeds", type=int, nargs="+", help="31 to 33; to 50 for coverage")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", MetadynamicsWarning)
    seeds = arguments.seeds or list(range(31, 51 if arguments.study == "coverage" else 34))
    studies[arguments.study](arguments.methods, seeds)


if __name__ == "__main__":
    main()
