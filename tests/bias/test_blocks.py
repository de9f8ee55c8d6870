"""The parallel bias over blocks, against sums of Gaussians."""

import math

import numpy as np
import pytest
import torch
from helpers import CIRCLE, angles, gaussian_sum, random
from hypothesis import given
from hypothesis import strategies as st

from torch_ttmetad import (
    InputError,
    MetadynamicsWarning,
    ParallelBias,
    Sketch,
    TTMetadynamics,
    Variable,
)
from torch_ttmetad.transfer import adopt


def with_blocks(count, blocks, sigma=0.4, kT=1.0, **settings):
    parallel = ParallelBias(blocks=blocks, **settings)
    return TTMetadynamics(angles(count), sigma, 0, 12, kT, parallel_bias=parallel)


def components(metad, points):
    return metad.bias.named_terms()["parallel"].components(points)


@given(
    st.sets(st.frozensets(st.integers(0, 3), min_size=1), min_size=1, max_size=5),
    st.lists(st.booleans(), min_size=4, max_size=4),
)
@pytest.mark.filterwarnings("ignore:CV .* is in no block")
def test_any_blocks_are_mixed_and_tempered_as_parallel_biases_are(sets, periodic):
    blocks, kT, sigma = sorted(map(sorted, sets)), 2.0, np.array([0.5, 0.3, 0.4, 0.6])
    cvs = [Variable(f"x{k}", CIRCLE if p else (-2, 2), p) for k, p in enumerate(periodic)]
    parallel = ParallelBias(blocks=[[f"x{k}" for k in block] for block in blocks], height=1.5)
    metad = TTMetadynamics(cvs, sigma, 0, 5, kT, parallel_bias=parallel, sketch=Sketch(every=5))
    periods = np.where(periodic, 2 * math.pi, 1e9)
    centres, heights = 0.4 * random(8, 4).numpy(), np.zeros((0, len(blocks)))
    # Heights go inversely as the share of a block's volume that a typical hill covers.
    covered = np.log(math.sqrt(2 * math.pi) * sigma / metad.bias.domain.periods).mean()
    sizes = np.array(list(map(len, blocks)))
    scales = np.exp(covered * (sizes.mean() - sizes))

    def each(point):
        done = centres[: len(heights)]
        return np.array(
            [
                gaussian_sum([point[b]], done[:, b], sigma[b], heights[:, k], periods[b])[0]
                for k, b in enumerate(blocks)
            ]
        )

    for centre in centres:
        shares = np.exp(-each(centre) / kT)
        wanted = 1.5 * scales * np.exp(-each(centre) / (4 * kT)) * shares / shares.sum()
        heights = np.vstack([heights, np.minimum(wanted, 3 * kT)])
        metad.deposit(torch.tensor(centre))
    exact = [-kT * np.log(np.exp(-each(point) / kT).mean()) for point in centres]
    np.testing.assert_allclose(metad.bias(torch.tensor(centres)), exact, rtol=3e-3, atol=1e-3)
    assert metad.n_hills == 8
    assert len(metad.compressions) == (sizes > 2).sum()


@pytest.mark.parametrize("count", [1, 2, 4])
def test_one_block_is_the_papers_method(count):
    names, sketch = [f"x{k}" for k in range(count)], Sketch(every=6)
    parallel = ParallelBias(blocks=[names], height=0.8)
    joint = TTMetadynamics(angles(count), 0.4, 0.8, 5, 1.0, sketch=sketch)
    block = TTMetadynamics(angles(count), 0.4, 0, 5, 1.0, sketch=sketch, parallel_bias=parallel)
    centres = 0.5 * random(15, count)
    for centre in centres:
        joint.deposit(centre)
        block.deposit(centre)
    torch.testing.assert_close(block.bias(centres), joint.bias(centres), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("count", "rule", "expected"),
    [(1, "pairs", 1), (2, "neighbours", 1), (14, "pairs", 91), (128, " Neighbors", 253)],
)
def test_each_block_starts_with_hills_of_half_a_kt(count, rule, expected):
    metad = with_blocks(count, rule, kT=2.5)
    point = random(1, count)
    metad.deposit(point)
    np.testing.assert_allclose(components(metad, point), np.full((1, expected), 1.25), rtol=1e-3)


@pytest.mark.parametrize("blocks", ["pairs", [["x0"], ["x1", "x2", "x3"]]])
@pytest.mark.parametrize(("walkers", "height"), [(1, 1000.0), (500, None), (500, 1000.0)])
def test_no_round_of_hills_lifts_a_block_far(blocks, walkers, height):
    metad = with_blocks(4, blocks, kT=2.0, height=height)
    for spread in (0.0, 0.3):
        points = spread * random(walkers, 4)
        before = components(metad, points)
        metad.deposit(points)
        rise = (components(metad, points) - before).max() / 2.0
        assert rise == pytest.approx(3, rel=1e-3) if spread == 0 else rise < 4.5


def test_walkers_that_stand_apart_keep_their_hills():
    metad, points = with_blocks(2, "pairs", sigma=0.2), torch.arange(6.0)[:, None].expand(6, 2)
    metad.deposit(points.double())
    np.testing.assert_allclose(metad.bias(points.double()), 0.5, rtol=1e-3)


@pytest.mark.parametrize(
    ("count", "blocks", "message"),
    [
        (3, "paris", "did you mean 'pairs'"),
        (3, ["x0", "x1"], "lists of names.*found the block 'x0'"),
        (3, [], "lists of names"),
        (3, 2, "lists of names"),
        (3, [["x0"], []], "found the block"),
        (3, [["x0", "y1"]], "no biased CV is named 'y1'"),
        (3, [[0, 1]], "no biased CV is named 0"),
        (3, [["x0", "x0"]], "repeated"),
        (3, [["x0", "x1"], ["x1", "x0"]], "twice"),
        (46, "pairs", '1,035 blocks, but the limit is 1,000; use "neighbours"'),
    ],
)
def test_bad_blocks_are_refused(count, blocks, message):
    with pytest.raises(InputError, match=f"parallel_bias: blocks: .*{message}"):
        with_blocks(count, blocks)


def test_pairs_too_fine_to_hold_are_refused_and_a_cv_in_no_block_is_named():
    with pytest.raises(InputError, match="coefficients, but the limit"):
        with_blocks(14, "pairs", sigma=0.01)
    with pytest.warns(MetadynamicsWarning, match="'x2' is in no block"):
        with_blocks(3, [["x0", "x1"]])


def test_other_blocks_cannot_take_a_state_but_another_order_can_start_from_it():
    blocks, points = [["x0", "x1"], ["x1", "x2"]], random(5, 3)
    metad, other = with_blocks(3, blocks), with_blocks(3, [["x0", "x2"], ["x1", "x2"]])
    metad.deposit(points)
    with pytest.raises(InputError, match="other blocks"):
        other.load_state_dict(metad.state_dict())
    with pytest.raises(InputError, match="other blocks"):
        adopt(other, metad)
    reordered = with_blocks(3, blocks[::-1], sigma=0.3)
    adopt(reordered, metad)
    torch.testing.assert_close(reordered.bias(points), metad.bias(points))


def test_blocks_are_not_refused_for_the_size_of_a_joint_train_that_takes_no_hills():
    cvs = [Variable(f"d{k}", bounds=(2, 14)) for k in range(100)]
    options = {"parallel_bias": ParallelBias(blocks=[["d0", "d1"], *([cv.name] for cv in cvs[2:])])}
    assert TTMetadynamics(cvs, 0.1, 0, 8, 0.6, **options).bias(torch.full((100,), 5.0)) == 0
    with pytest.raises(InputError, match="coefficients"):
        TTMetadynamics(cvs, 0.1, 0.1, 8, 0.6, **options)
