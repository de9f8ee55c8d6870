"""One contract for every term of the bias, on both evaluators."""

import copy
import io
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import CIRCLE, finite_difference, random

from torch_ttmetad import (
    InputError,
    ParallelBias,
    Sketch,
    TTMetadynamics,
    Variable,
    export,
    load,
    run_langevin,
)
from torch_ttmetad.bias.joint import JointTerm
from torch_ttmetad.bias.term import BiasTerm
from torch_ttmetad.kernels.compiled_bias import CompiledBias
from torch_ttmetad.kernels.terms.registry import TERMS
from torch_ttmetad.transfer import adopt

pytestmark = pytest.mark.filterwarnings("ignore::torch_ttmetad.MetadynamicsWarning")

MIXED = [["a", "c"], ["b"], ["a", "b", "d"], ["c", "d"], ["a", "b"]]
# The name of a term, and the arguments that make it the only one that learns, or one of several.
CASES = {
    "joint": ("joint", {"height": 0.7}),
    "single CVs": ("parallel", {"height": 0.0, "parallel_bias": ParallelBias(height=0.7)}),
    "pairs": ("parallel", {"height": 0.0, "parallel_bias": ParallelBias(blocks="pairs")}),
    "mixed blocks": ("parallel", {"height": 0.4, "parallel_bias": ParallelBias(blocks=MIXED)}),
}
each_term = pytest.mark.parametrize("case", CASES)
POINTS = 0.5 + 0.3 * random(6, 4, seed=9)


def fresh(case, energy=1.0, length=1.0, **units):
    cvs = [Variable(name, CIRCLE, True, quantity="angle") for name in "ab"]
    cvs += [Variable(name, (-length, 2 * length), quantity="length") for name in "cd"]
    options = dict(CASES[case][1])
    return TTMetadynamics(
        cvs,
        [0.5, 0.3, 0.4 * length, 0.5 * length],
        options.pop("height") * energy,
        6,
        1.5 * energy,
        smoothing=[0.1, 0, 0.05 * length, 0],
        sketch=Sketch(max_rank=12, every=8),
        **options,
        **units,
    )


def filled(case, **units):
    """With one compression behind it, and hills pending."""
    metad = fresh(case, **units)
    for seed in range(4):
        metad.deposit(0.5 + 0.3 * random(3, 4, seed=seed))
    return metad


def test_every_term_is_under_contract_and_compiled():
    tested = {type(fresh(case).bias.named_terms()[name]) for case, (name, _) in CASES.items()}
    assert tested == set(BiasTerm.__subclasses__()) == set(TERMS)


@each_term
def test_it_starts_at_zero_and_its_hills_shrink_where_they_fell(case):
    metad, name = fresh(case), CASES[case][0]
    assert metad.bias(POINTS).abs().max() < 1e-12
    term, column = metad.bias.named_terms()[name], metad.bias.height_columns()[name]
    totals, energies = [], []
    for _ in range(4):
        hills = metad.propose_hills(POINTS[0])
        assert hills.heights[:, column].shape == (1, term.n_components)
        assert hills.heights[:, column].min() > 0
        metad.apply_hills(hills)
        totals.append((hills.heights[0, column] / getattr(term, "height_scales", 1)).sum().item())
        energies.append(term(POINTS[:1]).item())
    assert np.diff(energies).min() > 0 > np.diff(totals).max()


@each_term
def test_proposing_changes_nothing_and_applying_completes_a_deposit(case):
    metad, twin = filled(case), filled(case)
    before = metad.bias(POINTS)
    hills = metad.propose_hills(POINTS, metad.bias.term_energies(POINTS))
    assert torch.equal(metad.bias(POINTS), before)
    metad.apply_hills(hills)
    twin.deposit(POINTS)
    torch.testing.assert_close(metad.bias(POINTS), twin.bias(POINTS))
    assert (metad.bias(POINTS) > before).all()


@each_term
def test_both_evaluators_give_each_terms_energy_and_the_slope_of_the_sum(case):
    metad = fresh(case)
    kernel = CompiledBias(metad.bias, metad.walls, 4)
    points = torch.cat([POINTS, torch.tensor([[7.0, -4.0, -1.2, 2.3]])])  # past every end
    for seed in range(4):
        metad.deposit(0.5 + 0.5 * random(3, 4, seed=seed))
        kernel.refresh()
        slopes, bias, _, terms = kernel.with_terms(points.numpy())
        np.testing.assert_allclose(terms, metad.bias.term_energies(points), atol=1e-4)
        np.testing.assert_allclose(bias, metad.bias(points), atol=1e-4)
    expected = finite_difference(lambda x: metad.bias(torch.tensor(x)).sum().item(), points)
    np.testing.assert_allclose(slopes, expected, atol=1e-3)
    gradient = torch.func.grad(lambda x: metad.bias(x).sum())(points)
    np.testing.assert_allclose(gradient, expected, atol=1e-6)


@each_term
def test_it_survives_every_way_of_storing_a_module(case):
    metad, again, file = filled(case), fresh(case), io.BytesIO()
    expected = metad.bias(POINTS)
    again.load_state_dict(metad.state_dict())
    torch.save(metad, file)
    copies = [
        again,
        copy.deepcopy(metad),
        torch.load(io.BytesIO(file.getvalue()), weights_only=False),
    ]
    export(metad, "bias.pt")
    export(metad, "bias.pt2")
    for function in (
        *(other.bias for other in copies),
        torch.jit.load("bias.pt"),
        torch.export.load("bias.pt2").module(),
        torch.func.vmap(metad.bias),
    ):
        torch.testing.assert_close(function(POINTS), expected)
    for other in (metad, *copies):
        other.deposit(POINTS)
        torch.testing.assert_close(other.bias(POINTS), metad.bias(POINTS))
        assert other.n_hills == metad.n_hills
    assert metad.to("meta").bias(POINTS.to("meta")).is_meta


@each_term
def test_a_run_folder_replays_it(case):
    metad = fresh(case)
    run_langevin(
        metad, lambda x: 3 * x.square().sum(-1), POINTS, "run", steps=10, timestep=0.1, pace=2
    )
    for checkpoint in sorted(Path("run/state").glob("bias-*"))[1:]:
        checkpoint.unlink()
    assert metad.bias(POINTS).max() > 0.1
    torch.testing.assert_close(load("run").bias(POINTS), metad.bias(POINTS))


@each_term
def test_another_run_takes_it_over_in_other_units(case):
    source = filled(case, energy_unit="kcal/mol", length_unit="nm")
    target = fresh(case, 4.184, 10.0, energy_unit="kJ/mol", length_unit="angstrom")
    adopt(target, source)
    scaled = POINTS * torch.tensor([1, 1, 10, 10])
    torch.testing.assert_close(target.bias(scaled), 4.184 * source.bias(POINTS))


def test_the_kernel_refuses_a_term_that_it_does_not_know():
    class Doubled(JointTerm):
        def combine(self, components):
            return 2 * components.sum(-1)

    metad = filled("joint")
    metad.bias.terms["extra"] = Doubled(metad.bias.joint, metad.sigma, 0.0, 8, 1.5)
    with pytest.raises(InputError, match="does not know the bias term Doubled"):
        CompiledBias(metad.bias, metad.walls, 4)
