"""The basis and both sketches, against quadrature and dense tensors."""

import math

import numpy as np
import pytest
import torch
from helpers import gaussian_sum, plain, random
from hypothesis import given
from hypothesis import strategies as st

from torch_ttmetad import Sketch
from torch_ttmetad.tt import sketch as sketching
from torch_ttmetad.tt.basis import FourierBasis, basis_size_for

METHODS = ["orthogonalising", "paper"]
pytestmark = pytest.mark.filterwarnings("ignore::torch_ttmetad.MetadynamicsWarning")


def dense(cores):
    tensor = cores[0]
    for core in cores[1:]:
        tensor = torch.tensordot(tensor, core, dims=1)
    return tensor[0, ..., 0]


def dense_hills(metad, centres):
    bases, sigma = metad.bias.joint.tensor_train.bases(), metad.bias.joint.hills.sigma
    factors = [basis.hill_coefficients(centres[:, k], sigma[k]) for k, basis in enumerate(bases)]
    return torch.einsum("na,nb,nc,nd->abcd", *factors)


@given(st.floats(-5, 5), st.floats(0.05, 2), st.floats(-3, 3), st.floats(2, 9))
def test_hill_coefficients_equal_quadrature(centre, sigma, origin, period):
    x = origin + period * np.arange(4000) / 4000
    hill = gaussian_sum(x[:, None], [[centre]], sigma, periods=period)
    phase = 2 * np.pi * (x - origin) / period
    waves = [np.ones_like(x)]
    for harmonic in range(1, 8):
        waves += [2**0.5 * np.cos(harmonic * phase), 2**0.5 * np.sin(harmonic * phase)]
    found = FourierBasis(origin, period, 15).hill_coefficients(
        *torch.tensor([centre, sigma], dtype=torch.float64)
    )
    np.testing.assert_allclose(
        found, (np.array(waves) * hill).mean(1), atol=3e-3 * (sigma > period / 2) + 1e-9
    )


@pytest.mark.parametrize("sigma", [0.05, 0.25, 0.4, 1.0])
def test_the_default_basis_does_not_ring(sigma):
    basis = FourierBasis(-math.pi, 2 * math.pi, basis_size_for(sigma, 2 * math.pi))
    x = torch.linspace(-math.pi, math.pi, 2001, dtype=torch.float64)
    series = basis(x) @ basis.hill_coefficients(*torch.tensor([0.3, sigma], dtype=torch.float64))
    np.testing.assert_allclose(series, gaussian_sum(x[:, None], [[0.3]], sigma), atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
@given(seed=st.integers(0, 999), count=st.integers(1, 12))
def test_a_low_rank_sum_is_recovered_exactly(method, seed, count):
    sketch = Sketch(method=method, tolerance=1e-22, seed=seed)
    metad = plain(4, 0.8, basis_size=[11, 9, 13, 11], sketch=sketch)
    centres = 2 * random(2 * count, 4, seed=seed)
    for half in centres.split(count):  # the second has an old train to add
        metad.deposit(half)
        metad.compress()
    exact = dense_hills(metad, centres)
    assert (
        dense(metad.bias.joint.tensor_train.coefficients()) - exact
    ).norm() < 1e-7 * exact.norm()
    assert metad.ranks[1] == 2 * count


def test_truncation_is_near_optimal_and_the_default_is_the_more_accurate():
    centres, errors = 0.9 * random(600, 4), {}
    for method in METHODS:
        metad = plain(4, 0.6, sketch=Sketch(method=method, max_rank=15, rank=30, every=200))
        for part in centres.split(100):
            metad.deposit(part)
        exact = dense_hills(metad, centres)
        errors[method] = (dense(metad.bias.joint.tensor_train.coefficients()) - exact).norm()
        assert max(metad.ranks) == 15
    best = torch.linalg.svdvals(exact.reshape(15 * 15, -1))[15:].norm()
    assert best < errors[Sketch().method] < 1.5 * best
    assert errors[Sketch().method] < errors["paper"] < 5 * best


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("count", "dtype", "tolerance"), [(30, torch.float64, 2e-3), (60, torch.float32, 1e-2)]
)
def test_many_cvs_neither_overflow_nor_underflow(method, count, dtype, tolerance):
    metad = plain(count, sketch=Sketch(method=method, max_rank=12, tolerance=1e-10)).to(dtype)
    centres = random(6, count)
    metad.deposit(centres)
    metad.compress()
    points = centres + 0.05 * random(6, count, seed=1)
    exact = gaussian_sum(points, centres, 0.4)
    np.testing.assert_allclose(metad.bias(points), exact, rtol=tolerance)


@pytest.mark.parametrize("method", METHODS)
def test_batches_give_what_one_pass_gives(method, monkeypatch):
    centres, trains = random(50, 3), []
    for entries in (10**8, 700):
        monkeypatch.setattr(sketching, "_BATCH_ENTRIES", entries)
        metad = plain(3, 0.8, sketch=Sketch(method=method, tolerance=0))
        metad.deposit(centres)
        metad.compress()
        trains.append(dense(metad.bias.joint.tensor_train.coefficients()))
    torch.testing.assert_close(*trains, atol=1e-8, rtol=0)


def test_the_seed_alone_decides_and_the_global_generator_is_left_alone():
    def compressed(seed):
        metad = plain(4, sketch=Sketch(max_rank=5, seed=seed))
        metad.deposit(random(100, 4))
        metad.compress()
        return metad.bias(random(9, 4))

    before = torch.get_rng_state()
    assert torch.equal(compressed(1), compressed(1))
    assert not torch.equal(compressed(1), compressed(2))
    assert torch.equal(before, torch.get_rng_state())


def test_a_looser_tolerance_lowers_the_ranks():
    ranks = []
    for tolerance in (1e-2, 1e-4, 1e-8):
        metad = plain(3, sketch=Sketch(tolerance=tolerance))
        metad.deposit(0.5 * random(150, 3))
        ranks.append(max(metad.compress().ranks))
    assert ranks[0] < ranks[1] < ranks[2]
