"""Forces for a batch, against finite differences, and what run_langevin checks."""

import numpy as np
import pytest
import torch

from torch_ttmetad import (
    CellEdge,
    Coordination,
    Dihedral,
    Distance,
    Formula,
    InputError,
    MetadynamicsWarning,
    ParallelBias,
    Position,
    Steinhardt,
    TorchCV,
    TTMetadynamics,
    Wall,
    run_langevin,
)
from torch_ttmetad.forces.batch import BatchForces

pytestmark = pytest.mark.filterwarnings("error::torch_ttmetad.MetadynamicsWarning")


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


@pytest.mark.parametrize("make", [BatchForces, BatchForces.fastest], ids=["torch", "compiled"])
@pytest.mark.parametrize("shared_box", [True, False])
def test_forces_and_virials_equal_finite_differences(make, shared_box):
    cvs = [Distance("d", (0, 1), (0, 5)), Dihedral("phi", (0, 1, 2, 3))]
    logged, walls = [Distance("far", (0, 4))], [Wall("far", 2.0, upper=0.5)]
    metad = TTMetadynamics(cvs, 0.4, 1, 8, 1, logged=logged, walls=walls)
    positions = 3 * normal(3, 5, 3)
    box = 4 * torch.eye(3) + 0.3 * (normal(3, 3, seed=1) if shared_box else normal(3, 3, 3, seed=1))
    forces = make(metad)
    metad.deposit(metad.cvs(positions, box) + 0.2)
    forces.refresh()
    found = forces(positions, box, with_virial=True)

    values = torch.cat([metad.cvs(positions, box), metad.logged(positions, box)], -1)
    np.testing.assert_allclose(found.values, values)
    np.testing.assert_allclose(found.bias, metad.bias(values[:, :2]), atol=1e-5)
    np.testing.assert_allclose(found.energy, metad(positions, box), atol=1e-5)
    move, strain = 1e-6 * normal(3, 5, 3, seed=2), 1e-6 * normal(3, 3, seed=3)
    rise = metad(positions + move, box) - metad(positions, box)
    np.testing.assert_allclose(-(found.forces * move).sum((1, 2)), rise, rtol=1e-3)
    rise = metad(positions + positions @ strain, box + box @ strain) - metad(positions, box)
    np.testing.assert_allclose(-(found.virial * strain).sum((1, 2)), rise, rtol=1e-3)


def spring(x):
    return (x * x).sum((1, 2))


def walk(potential=spring, n_atoms=3, out="run", cv=None, logged=(), **options):
    metad = TTMetadynamics([cv or Distance("d", (0, 1), (0, 9))], 0.3, 0.1, 8, 1, logged=logged)
    start = normal(2, n_atoms, 3)
    return run_langevin(metad, potential, start, out, steps=4, timestep=0.1, pace=2, **options)


@pytest.mark.parametrize("n_atoms", [2, 3, 4])
def test_a_mass_for_each_atom_belongs_to_that_atom(n_atoms):
    masses = torch.tensor([1.0, 16.0, 1e12, 2.0])[:n_atoms]
    found = walk(n_atoms=n_atoms, mass=masses.tolist())
    assert torch.equal(found, walk(n_atoms=n_atoms, mass=masses[:, None], out="column"))
    moved = (found - normal(2, n_atoms, 3)).abs().amax((0, 2))
    assert (moved < 1e-5).tolist() == (masses > 1e6).tolist()


def test_masses_of_another_shape_are_refused_or_named():
    for shape in [(5,), (3, 2), (7, 1, 1, 1)]:
        with pytest.raises(InputError, match="mass: expected one number, 3 of them"):
            walk(mass=torch.ones(shape))
    with pytest.warns(MetadynamicsWarning, match="along x, y and z"):
        walk(n_atoms=4, mass=torch.ones(3))


@pytest.mark.parametrize(
    "potential",
    [
        lambda x: spring(x.detach()),
        lambda x: spring(x.detach().float()),
        lambda x: torch.from_numpy(spring(x).detach().numpy()) * torch.ones(1, requires_grad=True),
        lambda x: spring(x).detach() + 0 * spring(x),
    ],
)
def test_a_potential_without_a_gradient_is_refused(potential, tmp_path):
    with pytest.raises(InputError, match=r"potential: .* no gradient"):
        walk(potential)
    assert not (tmp_path / "run").exists()


def test_a_potential_with_part_of_its_gradient_is_named():
    with pytest.warns(MetadynamicsWarning, match="walkers sample another energy"):
        walk(lambda x: spring(x) + spring(x.detach()))


@pytest.mark.parametrize(
    "potential",
    [
        lambda x: x.new_zeros(len(x)),
        lambda x: spring(x.float()) + 1e5,
        lambda x: x.abs().sum((1, 2)),
    ],
    ids=["flat", "coarse", "kinked"],
)
def test_an_honest_potential_passes(potential):
    assert walk(potential).isfinite().all()


def test_only_a_cv_that_acts_needs_a_gradient():
    cv = TorchCV("x", lambda x: x[:, 0, 0].detach() + 0 * x[:, 0, 0], (-9, 9))
    with pytest.raises(InputError, match="CV 'x' has no gradient"):
        walk(cv=cv)
    undefined_slope = TorchCV("zero", lambda x: (0 * x[:, 0, 0]).sqrt())
    assert walk(logged=[cv, undefined_slope]).isfinite().all()


def test_a_torch_cv_may_take_points_of_any_dimension():
    metad = TTMetadynamics([TorchCV("x", lambda x: x[:, 0, 4], (-9, 9))], 0.3, 0.1, 8, 1)
    run_langevin(metad, spring, normal(2, 1, 5), "run", steps=4, timestep=0.1, pace=2)
    assert metad.n_hills == 4


def crowded():
    """A bias on CVs with pair lists and without, on some of the atoms of 12 tilted cells."""
    cvs = [
        Coordination("n", range(2, 40), r0=1.2, cutoff=2.5, bounds=(0, 80)),
        Steinhardt("q", range(2, 40), cutoff=2.5, bounds=(0, 1)),
        Dihedral("phi", (3, 7, 5, 42)),
        Formula("f", "b * sin(z)", (-9, 9)),
    ]
    logged, blocks = [Position("z", 9, "z"), CellEdge("b", "b")], ParallelBias(blocks="pairs")
    metad = TTMetadynamics(cvs, [4, 0.1, 0.5, 1], 1, 8, 1, logged=logged, parallel_bias=blocks)
    positions, box = 3 * normal(12, 44, 3), 6 * torch.eye(3) + 0.3 * normal(12, 3, 3, seed=1)
    BatchForces(metad).check_cvs(positions, box)
    metad.deposit(metad.cvs(positions, box) + 0.05)
    return metad, positions, box


def test_the_kernel_agrees_with_autograd_whatever_its_threads_and_its_past(monkeypatch):
    metad, positions, box = crowded()
    used, autograd = (BatchForces.fastest(metad, forces) for forces in ("compiled", "autograd"))
    assert used.compiles(12) and not autograd.compiles(12)
    for step in range(3):
        positions = positions + 0.02 * normal(12, 44, 3, seed=step)
        metad.deposit(metad.cvs(positions[0], box[0]))
        alone = BatchForces.fastest(metad)(positions, box, with_virial=True)
        with monkeypatch.context() as patch:
            patch.setattr(torch, "get_num_threads", lambda: 5)
            found = used(positions, box, with_virial=True)
        expected = autograd(positions, box, with_virial=True)
        for name in ("values", "bias", "energy", "forces", "virial"):
            ours = getattr(found, name)
            assert torch.equal(ours, getattr(alone, name))
            np.testing.assert_allclose(ours, getattr(expected, name), rtol=1e-3, atol=1e-3)
    assert len(used._batch._plans) == 5 and found.virial.abs().max() > 1
    for _ in range(2):  # one system alone could keep its pair list
        positions = positions + 0.02 * normal(12, 44, 3)
        found = used(positions[0], box[0])
    assert torch.equal(found.forces, BatchForces.fastest(metad)(positions[0], box[0]).forces)


def test_a_user_can_force_either_way_to_the_forces():
    routes = [walk(out=forces, forces=forces) for forces in ("compiled", "autograd")]
    np.testing.assert_allclose(*routes, atol=1e-6)
    assert not torch.equal(*routes) and torch.equal(routes[0], walk(out="default"))
    with pytest.raises(InputError, match="forces: expected 'compiled', 'autograd' or None"):
        walk(forces="fast")
    with pytest.raises(InputError, match="found CV 'x'; leave forces out"):
        walk(cv=TorchCV("x", lambda x: x[:, 0, 0], (-9, 9)), forces="compiled")


def test_an_undefined_bias_gives_no_finite_force():
    cvs, logged = [Formula("f", "log(d - 50)", (0, 1))], [Distance("d", (0, 1))]
    metad = TTMetadynamics(cvs, 0.3, 0.1, 8, 1, logged=logged)
    assert BatchForces.fastest(metad)(normal(2, 2, 3)).forces.isnan().all()
