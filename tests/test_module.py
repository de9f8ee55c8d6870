"""TTMetadynamics as a well-behaved nn.Module."""

import copy
import subprocess
import sys

import pytest
import torch
from helpers import plain, random
from torch import nn

from torch_ttmetad import (
    RMSD,
    Coordination,
    Dihedral,
    Formula,
    InputError,
    Position,
    Sketch,
    TorchCV,
    TTMetadynamics,
    Wall,
)
from torch_ttmetad.tt import orthogonalising
from torch_ttmetad.tt.contract import random_train
from torch_ttmetad.tt.two_sided import TwoSidedSketch

POSITIONS = random(6, 3)
BOX = torch.tensor([[9.0, 0, 0], [2, 8, 0], [1, -2, 9]], dtype=torch.float64)


def fresh():
    cvs = [Dihedral("a", (0, 1, 2, 3)), RMSD("b", range(1, 6), random(5, 3, seed=5), (0, 5))]
    return TTMetadynamics(cvs, 0.3, 1, 8, 1, parallel_bias=True, walls=[Wall("b", 2, upper=0.5)])


@pytest.fixture
def metad():
    metad = fresh()
    for seed in (1, 2):
        metad.compress()
        metad.deposit(metad.cvs(POSITIONS + 0.2 * random(15, 6, 3, seed=seed)))
    return metad


def test_copies_and_state_dicts_go_on_as_the_original_does(metad):
    torch.save(metad, "whole.pt")
    torch.save(metad.state_dict(), "state.pt")
    loaded = fresh()
    loaded.load_state_dict(torch.load("state.pt", weights_only=True))
    copies = [copy.deepcopy(metad), torch.load("whole.pt", weights_only=False), loaded]
    for module in (metad, *copies):
        module.deposit(module.cvs(POSITIONS))
        module.compress()
    for module in copies:
        assert module(POSITIONS) == metad(POSITIONS)
        assert module.compressions == metad.compressions


def test_a_state_with_other_widths_or_a_newer_version_is_refused():
    target = plain(2, 0.41)
    with pytest.raises(InputError, match="other sigma"):
        target.load_state_dict(plain(2, 0.42).state_dict())
    with pytest.raises(InputError, match="expected 2 CVs, got 3"):
        target.load_state_dict(plain(3, 0.41).state_dict())
    with pytest.raises(InputError, match="version 99"):
        target.load_state_dict(target.state_dict() | {"version": torch.tensor(99)})


def test_float32_and_float64_mix(metad):
    expected = metad(POSITIONS).item()
    assert metad(POSITIONS.float()).dtype == torch.float32
    metad.to(torch.float32).compress()
    assert {b.dtype for b in metad.buffers() if b.is_floating_point()} == {torch.float32}
    assert metad(POSITIONS.float()).item() == pytest.approx(expected, rel=1e-3)
    assert metad(POSITIONS).dtype == torch.float64


@pytest.mark.parametrize("shape", [(), (0,), (4,), (2, 3)])
def test_any_leading_shape_and_a_forward_call_never_deposits(metad, shape):
    batch, before = POSITIONS.expand(*shape, 6, 3), copy.deepcopy(metad.state_dict())
    for box in (None, BOX, BOX.diagonal(), BOX.expand(*shape, 3, 3)):
        torch.testing.assert_close(metad(batch, box), metad(POSITIONS).expand(shape))
    torch.testing.assert_close(metad.state_dict(), before, rtol=0, atol=0)


def test_second_derivatives(metad):
    assert torch.autograd.gradgradcheck(metad, (POSITIONS.clone().requires_grad_(), BOX))


def test_vmap_of_grad(metad):
    batch = (POSITIONS + 0.1 * random(4, 6, 3)).requires_grad_()
    (expected,) = torch.autograd.grad(metad(batch, BOX).sum(), batch)
    found = torch.func.vmap(torch.func.grad(metad), in_dims=(0, None))(batch, BOX)
    torch.testing.assert_close(found, expected)


def test_it_is_scriptable(metad):
    assert torch.jit.script(metad)(POSITIONS, BOX).item() == pytest.approx(metad(POSITIONS).item())


def test_it_compiles_into_one_graph():
    cvs = [Dihedral("a", range(4)), Formula("f", "sqrt(r) * z + n + u", (-9, 9))]
    logged = [RMSD("r", range(1, 6), random(5, 3, seed=5)), Position("z", [0, 1], "z")]
    logged += [Coordination("n", range(4), r0=1), TorchCV("u", lambda x: x[:, 0, 0], atoms=[2])]
    metad = TTMetadynamics(cvs, 0.5, 1, 8, 1, logged=logged, walls=[Wall("r", 2, upper=0.5)])
    metad.deposit(metad.cvs(POSITIONS + 0.2 * random(9, 6, 3, seed=1)))
    positions = POSITIONS.clone().requires_grad_()
    energies = [
        module(positions, BOX)
        for module in (metad, torch.compile(metad, fullgraph=True, backend="eager"))
    ]
    torch.testing.assert_close(*energies)
    torch.testing.assert_close(*(torch.autograd.grad(energy, positions) for energy in energies))


def test_a_bias_of_variables_is_scriptable():
    metad = plain(2)
    metad.deposit(torch.zeros(2))
    assert torch.jit.script(metad).bias(torch.zeros(2)).item() == 1


def test_gradients_reach_a_network_with_several_outputs():
    torch.manual_seed(0)
    network = nn.Sequential(nn.Flatten(), nn.Linear(9, 2), nn.Tanh())
    metad = TTMetadynamics([TorchCV(["u", "v"], network, (-1, 1), atoms=[0, 2, 4])], 0.2, 1, 8, 1)
    metad.deposit(metad.cvs(POSITIONS + 0.1 * random(9, 6, 3)))
    assert not metad.bias.joint.hills.centres.requires_grad
    metad(POSITIONS).backward()
    assert all(parameter.grad.abs().sum() > 0 for parameter in network.parameters())
    assert len(list(metad.parameters())) == 2


def test_a_forward_call_needs_no_values_on_the_host(metad):
    """Meta tensors hold no data, so any read by the host, or stray CPU tensor, fails."""
    positions = POSITIONS.expand(5, 6, 3).to("meta").requires_grad_()
    energy = metad.to("meta")(positions, BOX.to("meta"))
    assert torch.autograd.grad(energy.sum(), positions)[0].is_meta
    assert energy.shape == (5,)


def test_the_sketches_stay_on_the_device():
    like, generator = torch.empty(0, device="meta"), torch.Generator()
    cores, left, right = (random_train([5] * 3, [1, 4, 4, 1], generator, like) for _ in range(3))
    factors, weights = [like.new_empty(30, 5)] * 3, like.new_empty(30)
    orthogonalising.warm_start(right, cores, 3)
    two_sided = TwoSidedSketch(left, right)
    two_sided.add_train(cores)
    two_sided.add_terms(factors, weights)
    results = orthogonalising.project(cores, factors, weights, right) + two_sided.samples
    assert all(core.is_meta for core in results)


@pytest.mark.parametrize("method", ["orthogonalising", "paper"])
def test_compression_makes_no_tensor_on_the_default_device(method):
    metad, centres = plain(3, sketch=Sketch(method=method, every=300)), 0.3 * random(300, 3)
    with torch.device("meta"):
        metad.deposit(centres)
        metad.deposit(centres)
    assert metad.compressions[-1].max_error < 0.5


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_cuda_agrees_with_the_cpu_and_never_waits(metad):
    on_gpu = copy.deepcopy(metad).cuda()
    for module in (metad, on_gpu):
        module.compress()
    positions, box = POSITIONS.cuda(), BOX.cuda()
    torch.cuda.set_sync_debug_mode("error")
    try:
        energy = on_gpu(positions, box)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    torch.testing.assert_close(energy.cpu(), metad(POSITIONS, BOX))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m(POSITIONS[:, :2]), r"expected shape \(..., n_atoms, 3\), got \[6, 2\]"),
        (lambda m: m(POSITIONS[:4]), "expected at least 6 atoms for CV 'b', got 4"),
        (lambda m: m(POSITIONS.long()), "expected dtype float32 or float64, got torch.int64"),
        (lambda m: m(POSITIONS.to("meta")), "expected device cpu, got meta"),
        (lambda m: m(POSITIONS, torch.ones(6)), r"box: expected shape .* got \[6\]"),
        (lambda m: m.bias(torch.ones(4, 3)), r"expected shape \(..., 2\), got \[4, 3\]"),
        (lambda m: m.deposit(torch.ones(2).half()), "got torch.float16"),
        (lambda m: plain(3)(POSITIONS), "is a Variable"),
        (lambda m: TorchCV("u", lambda x: x[0])(POSITIONS), r"to \[1, 1\], got \[6, 3\]"),
    ],
)
def test_errors_say_what_was_expected_and_what_came(metad, call, message):
    with pytest.raises(ValueError, match=message):
        call(metad)


def test_the_package_needs_no_engine_and_help_needs_no_torch():
    code = """
import sys, torch_ttmetad.cli.main
assert "torch" not in sys.modules
import torch
torch.jit = None
from torch_ttmetad import *
assert not {"lammps", "mpi4py", "ase", "openmm", "MDAnalysis", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
