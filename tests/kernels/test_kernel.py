"""The compiled bias, held to the torch modules."""

import math

import numpy as np
import pytest
import torch
from helpers import CIRCLE, finite_difference, plain, random
from hypothesis import example, given
from hypothesis import strategies as st

from torch_ttmetad import Dihedral, Sketch, TTMetadynamics, Variable, Wall
from torch_ttmetad.forces.evaluator import Evaluator
from torch_ttmetad.kernels.compiled_bias import CompiledBias

pytestmark = pytest.mark.filterwarnings("ignore::torch_ttmetad.MetadynamicsWarning")


@given(
    periodic=st.lists(st.booleans(), min_size=1, max_size=6),
    sigma=st.sampled_from([0.15, 0.4, 1.2]),
    smoothing=st.sampled_from([0.0, 0.1]),
    rank=st.sampled_from([1, 7, 8, 19]),
    parallel=st.booleans(),
)
@example([True] * 30, 0.4, 0.05, 9, True)
def test_energy_and_gradient_follow_deposits_and_compressions(
    periodic, sigma, smoothing, rank, parallel
):
    count = len(periodic)
    cvs = [Variable(f"x{k}", CIRCLE if p else (-0.4, 1.0), p) for k, p in enumerate(periodic)]
    metad = TTMetadynamics(
        cvs,
        sigma,
        1.0,
        8,
        1.0,
        smoothing=smoothing,
        sketch=Sketch(max_rank=rank, every=30),
        parallel_bias=parallel,
        walls=[Wall("x0", 2.0, -0.1, 0.1), Wall("logged", 1.0, upper=0.0)],
        logged=[Variable("logged")],
    )
    kernel, spread = CompiledBias(metad.bias, metad.walls, count + 1), sigma / count**0.5
    points = (spread * random(20, count + 1)).requires_grad_()
    for seed in range(5):
        metad.deposit(spread * random(11, count, seed=seed + 1))
        kernel.refresh()
        bias = metad.bias(points[:, :count])
        energy = bias + metad.walls(points)
        expected = (torch.autograd.grad(energy.sum(), points)[0], bias.detach(), energy.detach())
        for found, exact in zip(kernel(points.detach().numpy()), expected, strict=True):
            np.testing.assert_allclose(found, exact, atol=2e-4 * exact.abs().max())


@pytest.mark.parametrize("dimension", [1, 6, 128])
def test_pending_hills_near_and_far_at_every_edge_of_a_block_or_group(dimension):
    cvs = [Variable(f"x{k}", CIRCLE, True) for k in range(dimension)]
    metad = TTMetadynamics(cvs, 0.3, 1.0, math.inf, 1.0, sketch=Sketch(max_rank=2, every=2000))
    kernel, spread = CompiledBias(metad.bias, metad.walls, dimension), 0.3 / dimension**0.5
    # Runs of 12 hills share one of three basins, so blocks are near, far or mixed.
    basins = 2.1 * torch.arange(3.0, dtype=torch.float64)[:, None]
    centres = basins[torch.arange(1100) // 12 % 3] + spread * random(1100, dimension)
    points = (basins + spread * random(3, dimension, seed=1)).requires_grad_()
    for count in (1, 8, 9, 32, 33, 255, 256, 257, 513, 1100):
        metad.deposit(centres[metad.n_pending : count])
        kernel.refresh()
        offsets = (points[:, None] - centres[:count] + math.pi) % (2 * math.pi) - math.pi
        exact = torch.exp(-offsets.square().sum(-1) / (2 * 0.3**2)).sum(1)
        slopes, bias, _ = kernel(points.detach().numpy())
        np.testing.assert_allclose(bias, exact.detach(), rtol=2e-5, atol=1e-7)
        expected = torch.autograd.grad(exact.sum(), points)[0]
        np.testing.assert_allclose(slopes, expected, atol=1e-4 * expected.abs().max())


def test_the_force_is_the_slope_of_the_kernels_own_energy_across_the_seam():
    metad = plain(2)
    metad.deposit(math.pi + 0.4 * random(40, 2))
    metad.compress()
    kernel, point = CompiledBias(metad.bias, metad.walls, 2), np.array([math.pi, -math.pi])
    expected = finite_difference(lambda x: kernel(x)[1][0], point, step=3e-3)
    np.testing.assert_allclose(kernel(point)[0][0], expected, atol=3e-3)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_position_that_is_not_finite_gives_nan(compiled, bad):
    metad = TTMetadynamics([Dihedral("d", range(4))], 0.3, 1, 8, 1)
    evaluator = Evaluator(metad, compiled=compiled)
    evaluator.positions[:] = random(4, 3)
    evaluator.positions[2, 1] = bad
    evaluator.evaluate()
    assert math.isnan(evaluator.energy)
