"""Forces for a batch, against finite differences, and what run_langevin checks."""

import numpy as np
import pytest
import torch

from torch_ttmetad import (
    Dihedral,
    Distance,
    InputError,
    MetadynamicsWarning,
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
