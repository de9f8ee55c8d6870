"""The ladder of temperatures, against harmonic wells and exact marginals."""

import copy
import io
from pathlib import Path

import numpy as np
import pytest
import torch
from ase import Atoms, units
from ase.build import bulk, fcc111, molecule
from ase.calculators.emt import EMT
from ase.md.langevin import Langevin
from helpers import ROOT, pmf_error, table
from two_atoms import KT, OpenMM, bias_on

from torch_ttmetad import (
    Distance,
    InputError,
    MetadynamicsWarning,
    Multithermal,
    ParallelBias,
    Pool,
    Steinhardt,
    TTMetadynamics,
    Variable,
    Wall,
    export,
    load,
    reweight,
    run_langevin,
)
from torch_ttmetad.ase import MetadynamicsCalculator
from torch_ttmetad.ase.system import described
from torch_ttmetad.checks.heat import HeatWatch
from torch_ttmetad.cli.main import main
from torch_ttmetad.config.system import SystemAtoms
from torch_ttmetad.models import TorsionChain
from torch_ttmetad.store.text_formats import BROKEN_BOND, CIS_PEPTIDE, MELTED

pytestmark = pytest.mark.filterwarnings("error::torch_ttmetad.MetadynamicsWarning")
LADDER = Multithermal(max_kT=2.5)


def alone(count=1, **options):
    logged = [Variable(f"x{k}") for k in range(count)]
    return TTMetadynamics([], kT=1.0, logged=logged, multithermal=LADDER, **options)


def well(x):
    return x.square().sum(-1) / 2 - 1e6


def chain_run(out, steps, **options):
    chain, pairs = TorsionChain(3), ParallelBias(blocks="pairs")
    metad = TTMetadynamics(
        chain.variables(), 0.4, 0, 8, kT=1.0, parallel_bias=pairs, multithermal=LADDER
    )
    start = torch.ones(options.pop("walkers", 2), 3, dtype=torch.float64)
    options |= {"steps": steps, "timestep": 0.1, "pace": 50, "stride": 10}
    return metad, run_langevin(metad, chain, start, out, **options)


@pytest.mark.parametrize("capacity", [1.5, 200, 6000])
def test_each_rung_gets_its_share_for_a_system_of_any_size(capacity):
    """Harmonic wells have gamma-distributed energies, which are drawn exactly here."""
    ladder, random = alone().ladder, np.random.default_rng(0)
    with pytest.warns(MetadynamicsWarning, match="rungs") if capacity > 1000 else torch.no_grad():
        ladder.plan_survey(int(2 * capacity), pace=500)
    scale, visits = 1.0, []
    for _ in range(ladder.rounds_of_survey_left() + 3000):
        energies = random.gamma(capacity, 1 / scale, 16) - 1e5
        ladder.learn(energies)
        _, chances, scales = ladder.mixture(energies)
        scale = scales[(chances.cumsum(1) < random.random((16, 1))).sum(1).clip(0, len(scales) - 1)]
        visits.append(chances.mean(0))
    np.testing.assert_allclose(np.mean(visits[-2000:], axis=0), ladder.aims(), rtol=0.3)
    assert len(scales) == pytest.approx(max(6, np.sqrt(capacity) + 1), rel=0.15)


def test_the_scale_is_the_slope_of_the_ladders_energy():
    metad, energy = alone(), torch.linspace(-3, 9, 7, dtype=torch.float64).requires_grad_()
    for k in range(40):
        metad.deposit(torch.zeros(1, 0), torch.tensor([k / 10]))
    (slope,) = torch.autograd.grad((energy + metad.ladder(energy)).sum(), energy)
    torch.testing.assert_close(metad.scale(energy), slope)
    assert slope.diff().max() < 0 and 0.4 < slope.min() < slope.max() < 1
    np.testing.assert_allclose(
        metad.ladder.mixture(energy.detach().numpy())[0], metad.ladder(energy).detach()
    )
    torch.save(metad, file := io.BytesIO())
    (again := alone()).load_state_dict(metad.state_dict())
    for other in (
        again,
        copy.deepcopy(metad),
        torch.load(io.BytesIO(file.getvalue()), weights_only=False),
    ):
        assert torch.equal(other.scale(energy), metad.scale(energy))
    with pytest.raises(InputError, match=r"reaches 2\.5 times"):
        TTMetadynamics(
            [], kT=1.0, logged=metad.logged, multithermal=Multithermal(max_kT=2)
        ).load_state_dict(metad.state_dict())


def test_a_well_with_a_wall_has_its_exact_width_at_each_temperature():
    metad = alone(20, walls=[Wall("x0", kappa=1.5, lower=0, upper=0)])
    start = torch.zeros(64, 20, dtype=torch.float64)
    run_langevin(metad, well, start, "run", steps=4000, timestep=0.25, pace=20, stride=10)
    for kT in (1.0, 1.7, 2.5):
        ensemble = reweight("run", kT=kT)
        squares = ensemble.weights @ ensemble.values**2
        assert squares[1:].mean() == pytest.approx(kT, rel=0.02)
        assert squares[0] == pytest.approx(kT / 4, rel=0.08)
        assert ensemble.pmf("x1").kT == 1.0
    assert not any("ladder" in text for text in reweight("run").warnings())
    for kT in (0.9, 2.6):
        with pytest.raises(InputError, match=r"from kT = 1 to kT = 2\.5"):
            reweight("run", kT=kT)


def test_the_chain_is_right_at_two_temperatures():
    chain_run("run", 5000, walkers=48)
    for kT in (1.0, 2.0):
        ensemble = reweight("run", kT=kT)
        for k in range(3):
            exact = TorsionChain(3).exact_pmf(k, kT=kT)
            assert pmf_error(ensemble.pmf(f"x{k}").free_energy, exact) < 0.2


def test_every_analysis_takes_a_temperature_and_the_report_shows_the_ladder(capsys):
    for seed in (1, 2):
        chain_run(f"run-{seed}", 3000, walkers=24, seed=seed)
    pool, exact = Pool(["run-1", "run-2"], kT=2), TorsionChain(3).exact_pmf(0, kT=2)
    assert pmf_error(pool.pmf("x0").free_energy, exact) < 0.4
    assert main(["pmf", "run-1", "run-2", "--cv", "x0", "--temperature", "2"]) == 0
    printed = np.loadtxt(capsys.readouterr().out.splitlines())
    np.testing.assert_allclose(printed[:, 1], pool.pmf("x0").free_energy, atol=1e-4)
    assert main(["states", "run-1", "--temperature", "2.6"]) == 1
    assert "expected one on the ladder" in capsys.readouterr().err
    assert main(["report", "run-1"]) == 0
    page = Path("run-1/report.html").read_text()
    assert "round trips between the cold and the hot end" in page and "is the remedy" not in page

    hot = reweight(ROOT / "tests/samples/version-3/ladder", kT=1.0)  # kcal/mol
    in_kt, in_kj = (hot.pmf("phi", energy_unit=unit).free_energy for unit in ("kT", "kJ/mol"))
    np.testing.assert_allclose(in_kj, 4.184 * in_kt)


def test_a_resumed_run_repeats_and_a_replay_gives_the_ladder():
    whole, last = chain_run("whole", 4000)
    for steps in (730, 3333, 4000):  # within the survey, and after it
        _, resumed = chain_run("run", steps, resume=steps > 730)
    assert torch.equal(resumed, last)
    assert Path("run/COLVAR").read_text() == Path("whole/COLVAR").read_text()
    for checkpoint in sorted(Path("run/state").glob("bias-*"))[1:]:
        checkpoint.unlink()
    assert len(whole.ladder.scales) > 1
    torch.testing.assert_close(load("run").ladder.state_dict(), whole.ladder.state_dict())


def test_a_frozen_run_keeps_the_weights_and_another_learns_its_own():
    first, _ = chain_run("first", 3000)
    frozen, _ = chain_run("frozen", 200, start_from="first", frozen=True)
    assert torch.equal(frozen.ladder.log_weights, first.ladder.log_weights)
    assert table("frozen/COLVAR")["ttmetad.scale"].max() < 1
    second, _ = chain_run("second", 100, start_from="first")
    assert second.ladder.rounds_of_survey_left() and second.n_hills == first.n_hills + 4
    with pytest.warns(MetadynamicsWarning, match="still surveying"):
        reweight("second")
    with pytest.raises(InputError, match="still surveying"):
        reweight("second", kT=2)
    with pytest.raises(InputError, match="the ladder has no weights yet"):
        chain_run("third", 100, start_from="second", frozen=True)


def test_what_cannot_heat_says_so():
    options = {"multithermal": Multithermal(max_kT=2 * KT)}
    with pytest.raises(InputError, match="OpenMM"):
        OpenMM(bias_on(**options))
    with pytest.warns(MetadynamicsWarning, match="leaves the ladder"):
        export(bias_on(**options), "bias.pt")
    with pytest.warns(MetadynamicsWarning, match="learns only from the potential"):
        bias_on(**options).deposit(torch.tensor([3.0]))
    with pytest.raises(InputError, match="expected more than"):
        bias_on(multithermal=Multithermal(max_kT=KT / 2))


def test_ase_gets_forces_and_stress_that_belong_to_its_energy():
    atoms = bulk("Cu", cubic=True)
    metad = TTMetadynamics(
        [Distance("d", (0, 1), (1, 5))], 0.2, 0.01, 5, KT, multithermal=Multithermal(max_kT=3 * KT)
    )
    atoms.calc = calculator = MetadynamicsCalculator(EMT(), metad)
    options = {"temperature_K": 300, "friction": 0.1, "rng": np.random.default_rng(0)}
    dynamics = Langevin(atoms, 10 * units.fs, fixcm=False, **options)
    with calculator.record(dynamics, "run", pace=100, stride=10):
        dynamics.run(2500)
        moved, shift = atoms.copy(), np.random.default_rng(1).normal(size=(4, 3))
        forces, stress, (bare := atoms.copy()).calc = atoms.get_forces(), atoms.get_stress(), EMT()
        np.testing.assert_allclose(calculator.unbiased["forces"], bare.get_forces(), atol=1e-9)
        moved.calc, energies = calculator, []
        for step, strain in ((1e-4, 0), (-1e-4, 0), (0, 1e-5), (0, -1e-5)):
            moved.cell, moved.positions = atoms.cell, atoms.positions + step * shift
            moved.set_cell(atoms.cell * (1 + strain), scale_atoms=True)
            energies.append(moved.get_potential_energy())
    assert (energies[1] - energies[0]) / 2e-4 == pytest.approx((forces * shift).sum(), rel=1e-3)
    work = stress[:3].sum() * atoms.get_volume()
    assert (energies[2] - energies[3]) / 2e-5 == pytest.approx(work, rel=1e-3)
    rows = table("run/COLVAR")
    assert rows["ttmetad.potential"][-1] == pytest.approx(96.48533 * bare.get_potential_energy())
    assert rows["ttmetad.scale"].min() == pytest.approx(1 / 3) and rows["ttmetad.scale"][-1] < 0.99
    box = torch.tensor(atoms.cell.array)
    unheated = bare.get_potential_energy() + metad(torch.tensor(atoms.positions), box).item()
    assert atoms.get_potential_energy() == pytest.approx(unheated, abs=1e-4)


def changes(before, after, *cvs):
    metad = TTMetadynamics(cvs, 0.1, float(bool(cvs)), 5, 1.0, logged=[Distance("d", (0, 1))])
    box = before.cell.array * before.pbc[:, None]
    return set(
        HeatWatch(described(before), metad, before.positions, box).changes(after.positions, box)
    )


def shaken(atoms, width):
    (moved := atoms.copy()).rattle(width, seed=1)
    return moved


@pytest.mark.parametrize(
    "crystal",
    [
        bulk("Cu", cubic=True).repeat(2),
        bulk("Si").repeat(3),
        bulk("NaCl", "rocksalt", a=5.6).repeat((3, 3, 4)),
        fcc111("Pt", (4, 4, 4), vacuum=10),
    ],
    ids=["fcc", "diamond", "salt", "slab"],
)
def test_a_crystal_may_shake_and_drift_but_not_melt(crystal):
    drifted = shaken(crystal, 0.2)
    drifted.positions += [3.3, 1.2, 0]
    drifted.wrap()
    assert changes(shaken(crystal, 0.05), drifted) == set()
    assert changes(crystal, melt := shaken(crystal, 1.5)) == {MELTED}
    assert changes(melt, shaken(melt, 1.5)) <= {BROKEN_BOND}
    assert changes(crystal, melt, Steinhardt("q", range(20), cutoff=3, bounds=(0, 1))) == set()


def test_a_molecule_may_turn_but_not_break_or_flip_its_peptide_bond():
    amide = molecule("CH3CONH2")  # O, C, N, C, then the hydrogens; one of N's becomes a fluorine
    on_nitrogen = [k for k in range(4, 9) if amide.get_distance(2, k) < 1.2]
    amide.symbols[on_nitrogen[0]] = "F"
    amide.set_distance(2, on_nitrogen[0], 1.45, fix=0)
    amide.cell, amide.pbc = [12, 12, 12], True
    turned, flipped, broken = shaken(amide, 0.05), amide.copy(), amide.copy()
    turned.rotate(70, "x")
    turned.wrap()
    flipped.rotate_dihedral(0, 1, 2, on_nitrogen[0], 180, indices=on_nitrogen)
    broken.positions[0] += 2 * (amide.positions[0] - amide.positions[1])
    assert [changes(amide, each) for each in (turned, flipped, broken)] == [
        set(),
        {CIS_PEPTIDE},
        {BROKEN_BOND},
    ]
    assert changes(amide, broken, Distance("co", (0, 1), (1, 5))) == set()
    assert (
        changes(Atoms("Ar2", [[0, 0, 0], [4, 0, 0]]), Atoms("Ar2", [[0, 0, 0], [9, 0, 0]])) == set()
    )


@pytest.mark.parametrize("hydrogen", [1.008, 4.0, "repartitioned"])
def test_masses_alone_tell_a_peptide_bond_from_a_bond_of_two_carbons(hydrogen):
    for symbol, expected in (("N", {CIS_PEPTIDE}), ("C", set())):
        plane = [[0, 1.2, 0], [0, 0, 0], [1.2, -0.6, 0], [1.2, -1.6, 0], [2.4, 0.2, 0]]
        atoms = Atoms(["O", "C", symbol, "H", "F"], plane)
        masses, flipped = atoms.get_masses(), atoms.copy()
        masses[2:4] += [-2.016, 2.016] if hydrogen == "repartitioned" else [0, hydrogen - 1.008]
        flipped.rotate_dihedral(0, 1, 2, 3, 180, indices=[3, 4])
        system, box = SystemAtoms(np.arange(1, 6), masses), np.zeros((3, 3))
        watch = HeatWatch(system, alone(), atoms.positions, box)
        assert set(watch.changes(flipped.positions, box)) == expected
