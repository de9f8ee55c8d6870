"""Every kind of CV, on both evaluators, in tilted and partly periodic cells with any origin."""

import copy
import itertools
import warnings

import numpy as np
import pytest
import torch
from MDAnalysis.analysis.rms import rmsd
from MDAnalysis.lib import distances
from scipy.spatial.transform import Rotation

from torch_ttmetad import (
    RMSD,
    Angle,
    Centre,
    Coordination,
    Dihedral,
    Distance,
    Gyration,
    InputError,
    MetadynamicsWarning,
    Position,
    TorchCV,
    TTMetadynamics,
)
from torch_ttmetad.cvs.collection import describe, rebuild
from torch_ttmetad.forces.evaluator import Evaluator
from torch_ttmetad.geometry.periodic import minimum_image

pytestmark = pytest.mark.filterwarnings("error::torch_ttmetad.MetadynamicsWarning")
HEXAGONAL = np.array([[12.0, 0, 0], [6, 10.392, 0], [0, 0, 20]])
MASSES = np.array([12.0, 1.0, 16.0, 14.0, 1.0])
PERIODICITIES = [flags for flags in itertools.product([1, 0], repeat=3) if any(flags)]


def random_cell(seed, least=8):
    """A nearly rectangular basis, and a cell of the same lattice that is tilted by whole cells."""
    rng = np.random.default_rng(seed)
    edges = rng.uniform(least, 4 * least, 3)
    basis = np.diag(edges) + np.tril(rng.uniform(-0.5, 0.5, (3, 3)), -1) * edges
    periodic = np.array(PERIODICITIES[seed % 10 % 7], dtype=bool)
    if seed % 3 == 1:
        basis = basis @ Rotation.random(None, seed).as_matrix()
    basis = basis * periodic[:, None]
    cell = basis.copy()
    for _ in range(seed % 4):
        i, j = rng.permutation(3)[:2]
        cell[i] += periodic[i] * rng.integers(-3, 4) * cell[j]
    order = rng.permutation(3) if seed % 2 else np.arange(3)
    return basis, cell[order]


def shortest(vectors, basis):
    near = vectors - np.round(vectors @ np.linalg.pinv(basis)) @ basis
    images = near[:, None] + np.array(list(itertools.product(range(-4, 5), repeat=3))) @ basis
    return images[np.arange(len(near)), np.linalg.norm(images, axis=-1).argmin(1)]


def in_any_cell(points, cell, rng):
    return points + rng.integers(-3, 4, points.shape) @ cell


def wrapped(points, cell, origin=0.0):
    return points - np.floor((points - origin) @ np.linalg.pinv(cell) + 1e-9) @ cell


class Both:
    """Values from the kernel, which torch must match. The first configuration is the start."""

    def __init__(self, *cvs):
        self.metad = TTMetadynamics([Distance("biased", (0, 1), (0, 99))], 9, 1, 8, 1, logged=cvs)
        self.evaluator = Evaluator(self.metad)
        assert self.evaluator.kernel_address

    def __call__(self, points, cell):
        evaluator = self.evaluator
        evaluator.positions[:], evaluator.box[:] = points[evaluator.atoms], cell
        evaluator.evaluate()
        in_torch = self.metad.logged(torch.tensor(points), torch.tensor(cell))
        np.testing.assert_allclose(in_torch, evaluator.values[1:], atol=2e-6)
        return evaluator.values[1:].copy()


def fcc(*repeats, a=3.6):
    sites = np.array([[0, 0, 0], [0.5, 0.5, 0], [0.5, 0, 0.5], [0, 0.5, 0.5]])
    cells = np.array(list(itertools.product(*map(range, repeats))))
    return a * (cells[:, None] + sites).reshape(-1, 3), a * np.diag(repeats).astype(float)


def gyration(points):
    return np.sqrt(points.var(0).sum())


@pytest.mark.parametrize("seed", range(21))
def test_the_minimum_image_is_the_shortest(seed):
    basis, cell = random_cell(seed, least=3)
    if seed == 0:
        basis = cell = np.array([[40.0, 0, 0], [12, 8, 0], [0, 0, 20]])
    points = np.random.default_rng(seed).uniform(-60, 60, (41, 3))
    expected = np.linalg.norm(shortest(points[1:] - points[0], basis), axis=1)
    pairs = [Distance(f"d{k}", (0, k)) for k in range(1, 41)]
    evaluator = Evaluator(TTMetadynamics([Distance("d", (0, 1), (0, 9))], 1, 1, 8, 1, logged=pairs))
    evaluator.positions[:], evaluator.box[:] = points, cell
    evaluator.evaluate()
    np.testing.assert_allclose(evaluator.values[1:], expected, atol=1e-9)
    vectors, box = torch.tensor(points[1:] - points[0]), torch.tensor(cell)
    np.testing.assert_allclose(minimum_image(vectors, box).norm(dim=-1), expected, atol=1e-9)
    single = minimum_image(vectors.float(), box.float())
    np.testing.assert_allclose(single.norm(dim=-1), expected, atol=2e-3)
    # Under vmap, as on a GPU, no shortcut can look at the box.
    blind = torch.func.vmap(minimum_image, (None, 0))(vectors, box[None])[0]
    np.testing.assert_allclose(blind.norm(dim=-1), expected, atol=1e-9)


@pytest.mark.parametrize("seed", range(14))
def test_every_kind_follows_a_molecule_that_tumbles_through_the_faces(seed):
    warnings.filterwarnings("ignore", ".*only the nearest image")  # r0 is large on purpose
    rng = np.random.default_rng(seed)
    basis, cell = random_cell(seed, least=12)
    molecule, reference = rng.uniform(-1.2, 1.2, (2, 6, 3))
    heavy = Centre(range(5), MASSES)
    both = Both(
        Dihedral("dihedral", (0, [1, 2], 3, 5)),
        Angle("angle", (1, 4, 2)),
        Distance("distance", (heavy, 5)),
        Coordination("coordination", [0, 1], [2, 6], r0=6.0),
        Gyration("gyration", range(6)),
        RMSD("rmsd", range(6), in_any_cell(reference, cell, rng) if seed % 2 else reference),
    )
    custom = TorchCV("custom", lambda x: x.var(1, correction=0).sum(-1).sqrt(), atoms=range(6))
    origin, velocity, spin = rng.uniform(-50, 50, 3), rng.normal(0, 4, 3), rng.normal(0, 0.3, 3)
    for step in range(8):
        x = Rotation.from_rotvec(step * spin).apply(molecule) + origin + step * velocity
        x = np.vstack([x + rng.normal(0, 0.05, x.shape), origin])
        pairs = shortest((x[:2, None] - x[[2, 6]]).reshape(-1, 3), basis)
        expected = [
            distances.calc_dihedrals(*np.array([x[0], x[1:3].mean(0), x[3], x[5]]) - x[0]),
            distances.calc_angles(*x[[1, 4, 2]] - x[0]),
            np.linalg.norm(np.average(x[:5], 0, MASSES) - x[5]),
            (1 / (1 + (np.linalg.norm(pairs, axis=1) / 6) ** 6)).sum(),
            gyration(x[:6]),
            rmsd(x[:6], reference, superposition=True),
        ]
        for images in (wrapped(x, cell, origin), in_any_cell(x, cell, rng)):
            np.testing.assert_allclose(both(images, cell), expected, atol=2e-5)
            assert custom(torch.tensor(images), torch.tensor(cell)) == pytest.approx(expected[4])


@pytest.mark.parametrize("seed", range(21))
def test_a_position_is_the_sites_own_wherever_it_starts_in_the_cell(seed):
    rng = np.random.default_rng(seed)
    cell = random_cell(seed, least=12)[0][rng.permutation(3) if seed % 2 else np.arange(3)]
    start = rng.uniform(-50, 50, 3) + rng.choice([0, 0.5, rng.uniform()], 3) @ cell
    leans = np.count_nonzero(cell, axis=0) > 1  # else bounds wider than the cell are ambiguous
    spans = np.where(leans, rng.choice([3, 40], 3), 3)
    both = Both(
        *(
            Position(name, [0, 1], name, (start[k] - 3, start[k] + spans[k]))
            for k, name in enumerate("xyz")
        )
    )
    for step in range(12):
        centre = start + np.sin(step * np.array([0.5, 0.7, 0.3]))
        x = centre + np.array([[0.4, 0.3, 0], [-0.4, -0.3, 0]])
        images = in_any_cell(x, cell, rng) if step else x
        with warnings.catch_warnings(action="ignore" if step == 0 else "error"):
            np.testing.assert_allclose(both(images, cell), centre, atol=1e-9)


def test_a_position_warns_when_it_jumps_and_a_periodic_one_does_not():
    x = np.array([[9, 5.196, 10], [0, 0, 0]])
    smooth = Both(Position("x", 0, "x", (0, 6), True), Position("y", 0, "y", (0, 10.392), True))
    broken = Both(Position("x", 0, "x", (5, 13)))
    path = [wrapped(x + [0, 0.5 * step, 0], HEXAGONAL) for step in range(30)]  # noqa: RUF005
    assert [smooth(points, HEXAGONAL)[0] % 6 for points in path] == pytest.approx([3] * 30)
    assert [broken(points, HEXAGONAL)[0] for points in path[:10]] == pytest.approx([9] * 10)
    with pytest.warns(MetadynamicsWarning, match="'x' has jumped"):
        [broken(points, HEXAGONAL) for points in path[10:]]
    with pytest.warns(MetadynamicsWarning, match="will jump if the site moves half a cell"):
        Both(Position("x", 0, "x", (0, 18)))(x, HEXAGONAL)


def test_a_position_without_an_engine_asks_for_an_anchor():
    cv, box = Position("x", 0, "x", (0, 18)), torch.tensor(HEXAGONAL)
    x = torch.tensor([[9, 5.3, 10]], dtype=torch.float64)
    with pytest.warns(MetadynamicsWarning, match="anchor_images"):
        cv(x, box)
    cv.anchor_images(x, box)
    assert cv(x, box).item() == torch.jit.script(cv)(x - box[1], box).item() == pytest.approx(9)


def test_a_position_stays_right_when_the_cell_tilts_later():
    both, x = Both(Position("x", 0, "x", (0, 12))), np.array([[3.0, 8, 1], [0, 0, 0]])
    for tilt in (0, 0.5, 2):
        assert both(x, np.array([[12, 0, 0], [tilt, 10, 0], [0, 0, 9]])) == pytest.approx(3)


@pytest.mark.parametrize(("seed", "size"), list(enumerate([1, 2, 2, 3, 6])))
def test_a_slab_keeps_its_centre_as_it_drifts_through_the_faces(seed, size):
    rng = np.random.default_rng(seed)
    slab, cell = fcc(size, size, 4)
    cell[2, 2] = 24 * (seed != 3)
    slab = rng.permutation(slab) if seed % 2 == 0 else slab
    shear = np.array([[1, 0, 0], [0.3 * (seed > 1), 1, 0], [0, 0, 1]])
    x, cell = np.vstack([slab.mean(0) + np.array([0.3, 0.2, 9]), slab]) @ shear, cell @ shear
    atoms = range(1, len(x))
    height = Both(Position("z", atoms, "z", (0, 14)))
    both = Both(Distance("d", (0, atoms)), Gyration("g", atoms))
    with pytest.warns(MetadynamicsWarning, match="spans the periodic box"):
        both(x, cell)
    assert height(x, cell) == pytest.approx(slab[:, 2].mean())
    again = rebuild(describe(both.metad.logged))[0]
    for _ in range(8):
        moved = x + rng.normal(0, 0.1, x.shape) + rng.normal(0, 2, 3) * [5, 5, 0.5]
        images = in_any_cell(moved, cell, rng)
        expected = [np.linalg.norm(moved[0] - moved[1:].mean(0)), gyration(moved[1:])]
        np.testing.assert_allclose(both(images, cell), expected)
        assert height(images, cell) == pytest.approx(moved[1:, 2].mean())
    for module in (again, copy.deepcopy(again).float(), torch.jit.script(again)):
        assert module(torch.tensor(images), torch.tensor(cell)) == pytest.approx(expected[0], 1e-5)


def test_the_atoms_of_a_liquid_film_may_change_places():
    rng, (film, cell) = np.random.default_rng(0), fcc(3, 3, 3)
    cell[2, 2] = 22
    height = Both(Position("z", range(len(film)), "z", (0, 9)))
    start, end = rng.permutation(film), rng.permutation(film)
    for share in np.linspace(0, 1, 6):
        assert height(start + share * (end - start), cell) == pytest.approx(4.5)


def test_a_cluster_wider_than_half_the_box_stays_whole_as_it_turns():
    rng, cell = np.random.default_rng(0), 22 * np.eye(3)
    crystal = fcc(5, 5, 5)[0] - 9
    cluster = rng.permutation(crystal[np.linalg.norm(crystal, axis=1) < 7.5])
    atoms = range(len(cluster))
    both = Both(Gyration("g", atoms), RMSD("r", atoms, cluster))
    for seed in range(5):
        x = Rotation.random(None, seed).apply(cluster + rng.normal(0, 0.1, cluster.shape))
        expected = [gyration(x), rmsd(x, cluster, superposition=True)]
        np.testing.assert_allclose(both(wrapped(x, cell), cell), expected, atol=1e-6)


def test_a_polymer_longer_than_the_box_is_whole_and_so_is_its_wrapped_reference():
    rng, cell = np.random.default_rng(0), 9 * np.eye(3)
    steps = rng.normal(0, 1, (2, 80, 3)) + np.array([0.7, 0, 0])
    x, reference = (steps / np.linalg.norm(steps, axis=-1, keepdims=True)).cumsum(1)
    both = Both(Gyration("g", range(80)), RMSD("r", range(80), wrapped(reference, cell)))
    expected = [gyration(x), rmsd(x, reference, superposition=True)]
    np.testing.assert_allclose(both(wrapped(x, cell), cell), expected, atol=1e-6)


@pytest.mark.parametrize("size", [1, 2, 3, 5])
def test_the_rmsd_of_a_crystal_with_and_without_an_anchor(size):
    rng, (crystal, cell) = np.random.default_rng(size), fcc(size, size, size)
    cv, box = RMSD("r", range(len(crystal)), crystal), torch.tensor(cell)
    both = Both(copy.deepcopy(cv))
    for _ in range(3):
        x = crystal + rng.normal(0, 0.1, crystal.shape) + rng.normal(0, 5, 3)
        expected, images = rmsd(x, crystal, superposition=True), wrapped(x, cell)
        assert both(images, cell) == pytest.approx(expected, abs=1e-6)
        assert cv(torch.tensor(images), box).item() == pytest.approx(expected, abs=1e-6)


def test_forces_and_virial_of_anchored_cvs_are_the_same_on_both_evaluators():
    slab, cell = fcc(2, 2, 2)
    cell[1, 0], cell[2, 2] = 3.6, 20
    rng, atoms = np.random.default_rng(0), range(1, 32)
    x = slab + rng.normal(0, 0.1, slab.shape)
    cvs = [
        Distance("d", (0, atoms), (0, 9)),
        RMSD("r", range(32), slab, (0, 2)),
        Position("x", 9, "x", (-4, 1)),
    ]
    metad = TTMetadynamics(cvs, 0.3, 1, 8, 1)
    results, images = [], in_any_cell(x, cell, rng)
    for compiled in (True, False):
        evaluator = Evaluator(metad, compiled=compiled)
        with warnings.catch_warnings(action="ignore"):
            for points in (x, images):
                evaluator.positions[:], evaluator.box[:] = points, cell
                evaluator.evaluate()
                if not metad.n_hills:
                    metad.deposit(torch.tensor(evaluator.values + 0.1))
                    evaluator.refresh()
        results.append(np.append(evaluator.forces, evaluator.virial))
    assert np.abs(results[0]).max() > 0.1
    np.testing.assert_allclose(*results, atol=1e-4)


def test_a_scattered_group_is_warned_of_at_the_start_and_when_it_jumps():
    both, cell = Both(Gyration("g", range(3))), 20 * np.eye(3)
    x = np.array([[0.0, 0, 0], [1, 0, 0], [10.5, 0, 0]])
    with pytest.warns(MetadynamicsWarning, match="nearly half a box"):
        both(x, cell)
    x[2, 0] = 11.5
    with pytest.warns(MetadynamicsWarning, match="'g' has jumped"):
        both(x, cell)


def test_a_flat_box_is_refused():
    with pytest.raises(InputError, match="independent periodic vectors"):
        Both(Angle("a", range(3)))(np.eye(3), np.array([[5.0, 0, 0], [9, 0, 0], [0, 0, 5]]))


def test_a_set_of_cvs_has_true_gradients_in_a_box_that_needs_reducing():
    basis, cell = random_cell(7, least=3)
    x = torch.tensor(np.random.default_rng(0).uniform(-30, 30, (3, 3)), requires_grad=True)
    cvs = TTMetadynamics([Distance(f"d{k}", (0, k), (0, 50)) for k in (1, 2)], 5, 1, 8, 1).cvs
    box = torch.tensor(random_cell(10, least=3)[1], requires_grad=True)
    assert torch.autograd.gradcheck(cvs, (x, box))
    expected = np.linalg.norm(shortest((x[1:] - x[0]).detach().numpy(), basis), axis=1)
    for module in (cvs, torch.jit.script(cvs)):
        np.testing.assert_allclose(module(x.detach(), torch.tensor(cell)), expected)
