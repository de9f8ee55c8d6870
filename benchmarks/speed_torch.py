"""The rows of speed.py that need no engine."""

import math
import multiprocessing
import resource
import warnings
from collections.abc import Callable, Iterator

import torch
from timing import Row, in_turn, ratio_row, seconds
from torch import Tensor

from torch_ttmetad import Dihedral, MetadynamicsWarning, Sketch, TTMetadynamics, Variable


def matrix_product() -> float:
    matrix = torch.rand(2000, 2000, dtype=torch.float64)
    return seconds(lambda: matrix @ matrix)


def scattered_hills(count: int, dimension: int) -> Tensor:
    """Over two basins in each CV, so that the ranks reach their cap: the dearest case."""
    generator = torch.Generator().manual_seed(0)
    basins = 2.0 * torch.randint(2, (count, dimension), generator=generator) - 1
    return basins + 0.3 * torch.randn(count, dimension, generator=generator, dtype=torch.float64)


def new_bias(dimension: int, sketch: Sketch | None = None) -> TTMetadynamics:
    cvs = [Variable(f"x{k}", (-math.pi, math.pi), True) for k in range(dimension)]
    return TTMetadynamics(cvs, 0.4, 1.0, 8, 2.494, sketch=sketch)


def fill(centres: Tensor, rows_a_call: int) -> float:
    metad = new_bias(centres.shape[1])
    return seconds(
        lambda: ([metad.deposit(rows) for rows in centres.split(rows_a_call)], metad.compress())
    )


def compression(repeats: int) -> Iterator[Row]:
    centres = scattered_hills(10_000, 14)
    whole, parts, base = in_turn(
        repeats, lambda: fill(centres, 10_000), lambda: fill(centres, 100), matrix_product
    )
    yield ratio_row("deposit and compress 10,000 hills, 14 CVs / matrix product", whole, base)
    yield ratio_row("the same in calls of 100 hills", parts, base)


def _fill_alone(count: int, dimension: int) -> tuple[float, float]:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", MetadynamicsWarning)
    fill(scattered_hills(100, dimension), 100)
    duration = fill(scattered_hills(count, dimension), count)
    return duration, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def scaling(repeats: int) -> Iterator[Row]:
    sizes = [(10_000, 14), (10_000, 56), (100_000, 14)]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        runs = [[pool.apply(_fill_alone, size) for size in sizes] for _ in range(min(repeats, 3))]
    for k, what, factor in ((1, "14 to 56 CVs", 4), (2, "10,000 to 100,000 hills", 10)):
        peak = f"; peak memory {max(run[k][1] for run in runs):.2f} GB"
        times, linear = [run[k][0] for run in runs], [factor * run[0][0] for run in runs]
        yield ratio_row(f"the sketch from {what} / linear growth", times, linear, peak)


def compiled_module(repeats: int) -> Iterator[Row]:
    """It needs a C++ compiler, and takes minutes to compile."""
    metad = TTMetadynamics([Dihedral(f"x{k}", range(k, k + 4)) for k in range(2)], 0.4, 1, 8, 2.494)
    metad.deposit(scattered_hills(2000, 2))
    positions = torch.randn(64, 5, 3, dtype=torch.float64, requires_grad=True)
    box = torch.tensor([[9.0, 0, 0], [2, 8, 0], [1, -2, 9]], dtype=torch.float64)

    def passes(module: Callable[[Tensor, Tensor], Tensor]) -> float:
        def one() -> object:
            return torch.autograd.grad(module(positions, box).sum(), positions)

        return seconds(lambda: [one() for _ in range(200)]) / 200

    compiled = torch.compile(metad, fullgraph=True)
    times = in_turn(repeats, lambda: passes(compiled), lambda: passes(metad))
    yield ratio_row("torch.compile / eager, 64 walkers, 2 dihedrals in a tilted box", *times)


def batch(repeats: int) -> Iterator[Row]:
    metad = new_bias(14, Sketch(max_rank=20))
    metad.deposit(scattered_hills(2000, 14))
    points = scattered_hills(1024, 14).requires_grad_()

    def gradient() -> float:
        return (
            seconds(
                lambda: [torch.autograd.grad(metad.bias(points).sum(), points) for _ in range(5)]
            )
            / 5
        )

    what = "torch bias and gradient, 1,024 walkers, 14 CVs, rank 20 / matrix product"
    yield ratio_row(what, *in_turn(repeats, gradient, matrix_product))
