"""What ASE's adapter passes on, and the ways in which a dynamics can go without the bias."""

import copy
import pickle
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.calculator import PropertyNotImplementedError
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from ase.calculators.mixing import SumCalculator
from ase.constraints import FixAtoms, FixBondLength, FixCartesian
from ase.filters import Filter
from ase.io import read
from ase.md import andersen, bussi, langevinbaoab, melchionna, nptberendsen, nvtberendsen
from ase.md import nose_hoover_chain as chains
from ase.md.langevin import Langevin
from ase.md.verlet import VelocityVerlet
from ase.optimize import BFGS

from torch_ttmetad import Distance, InputError, MetadynamicsWarning, RunError, TTMetadynamics
from torch_ttmetad.ase import MetadynamicsCalculator

pytestmark = pytest.mark.filterwarnings("error::torch_ttmetad.MetadynamicsWarning")
FS = units.fs


def nickel(inner=None, pairs=((0, 1),), repeat=1):
    atoms = bulk("Ni", cubic=True).repeat(repeat)
    atoms.rattle(0.05, seed=1)
    heat(atoms, 300)
    cvs = [Distance(f"d{k}", pair, (1, 4)) for k, pair in enumerate(pairs)]
    metad = TTMetadynamics(cvs, 0.1, 0.01, 8, 300 * units.kB)
    atoms.calc = MetadynamicsCalculator(inner or EMT(), metad)
    return atoms, metad


def heat(atoms, kelvin, rng=None):
    noise = (rng or np.random.default_rng(0)).normal(size=(len(atoms), 3))
    atoms.set_momenta(noise * np.sqrt(units.kB * kelvin * atoms.get_masses()[:, None]))


def record(atoms, dynamics, steps=0, pace=2):
    with atoms.calc.record(dynamics, "run", pace=pace):
        dynamics.run(steps)


class Talkative(LennardJones):
    implemented_properties = (*LennardJones.implemented_properties, "magmoms", "dipole", "hessian")
    n_calls = 0

    def calculate(self, atoms=None, properties=(), system_changes=()):
        super().calculate(atoms, None, system_changes)
        self.n_calls += 1
        self.results.update(magmoms=np.arange(4.0), hessian=np.eye(12), energy_var=0.5)
        if "dipole" in properties:
            self.results["dipole"] = np.ones(3)


def test_every_result_passes_through_and_none_is_wrong():
    atoms, metad = nickel(Talkative(sigma=2.2, rc=4))
    bare = atoms.copy()
    bare.calc = LennardJones(sigma=2.2, rc=4)
    metad.deposit(torch.tensor([atoms.get_distance(0, 1, mic=True) + 0.1]))
    bias = atoms.get_potential_energy() - bare.get_potential_energy()
    assert bias == pytest.approx(0.01 * np.exp(-0.5), rel=1e-3)
    assert atoms.get_magnetic_moments().tolist() == [0, 1, 2, 3]
    assert atoms.get_dipole_moment().tolist() == [1, 1, 1]
    assert atoms.calc.results["energy_var"] == 0.5
    assert atoms.get_potential_energies().sum() == pytest.approx(atoms.get_potential_energy())
    assert np.abs(atoms.get_stress() - bare.get_stress()).max() > 1e-4
    np.testing.assert_allclose(atoms.get_stresses().sum(0), atoms.get_stress(), atol=1e-12)
    assert "hessian" not in atoms.calc.results
    with pytest.raises(PropertyNotImplementedError):
        atoms.calc.get_property("hessian", atoms)


def test_frames_at_a_hills_step_hold_the_results_at_no_further_cost():
    atoms, metad = nickel(inner := Talkative(sigma=2.2, rc=4))
    record(atoms, VelocityVerlet(atoms, FS, trajectory="md.traj", loginterval=2), 6)
    assert inner.n_calls == 7
    frames = read("md.traj", ":")
    assert len(frames) == 4
    assert all({"energy", "forces", "magmoms"} <= set(frame.calc.results) for frame in frames)
    bias = metad(torch.tensor(atoms.positions), torch.tensor(atoms.cell.array)).item()
    expected = inner.get_potential_energy() + bias
    assert frames[-1].get_potential_energy() == pytest.approx(expected, abs=1e-6)


def test_a_copy_has_a_bias_of_its_own():
    atoms, metad = nickel()
    before, twin = atoms.get_potential_energy(), copy.deepcopy(atoms)
    twin.calc.metad.deposit(torch.tensor([atoms.get_distance(0, 1, mic=True)]))
    twin.calc.reset(), atoms.calc.reset()
    assert twin.get_potential_energy() == pytest.approx(before + 0.01, abs=1e-6)
    assert (atoms.get_potential_energy(), metad.n_hills) == (pytest.approx(before), 0)
    with pytest.raises(InputError, match="act twice"):
        MetadynamicsCalculator(atoms.calc, metad)


BAROSTAT = {"tdamp": 10.0, "pdamp": 100.0, "pressure_au": 0.0}
BERENDSEN = {"taut": 10.0, "pressure_au": 0.0, "compressibility_au": 1.0}
THERMOSTATS = {
    Langevin: {"friction": 0.01, "fixcm": False},
    andersen.Andersen: {"andersen_prob": 0.1},
    bussi.Bussi: {"taut": 10.0},
    langevinbaoab.LangevinBAOAB: {"T_tau": 10.0, "rng": np.random.default_rng(0)},
    melchionna.MelchionnaNPT: {"ttime": 10.0, "externalstress": 0.0},
    nvtberendsen.NVTBerendsen: {"taut": 10.0},
    nptberendsen.NPTBerendsen: BERENDSEN,
    nptberendsen.Inhomogeneous_NPTBerendsen: BERENDSEN,
    chains.NoseHooverChainNVT: {"tdamp": 10.0},
    chains.IsotropicMTKNPT: BAROSTAT,
    chains.MTKNPT: BAROSTAT,
    chains.MaskedMTKNPT: BAROSTAT | {"mask": (True, True, False)},
}


@pytest.mark.parametrize("kind", THERMOSTATS, ids=lambda kind: kind.__name__)
def test_every_thermostat_is_known(kind):
    atoms, metad = nickel()
    with pytest.raises((InputError, MetadynamicsWarning), match="600 K"):
        record(atoms, kind(atoms, FS, temperature_K=600, **THERMOSTATS[kind]))
    record(atoms, kind(atoms, FS, temperature_K=300, **THERMOSTATS[kind]), 6)
    assert metad.n_hills == 3


def test_a_set_point_that_changes_during_the_run_is_noticed():
    atoms, _ = nickel()
    dynamics = Langevin(atoms, FS, temperature_K=300, **THERMOSTATS[Langevin])
    dynamics.attach(lambda: dynamics.set_temperature(temperature_K=400), interval=-3)
    with pytest.warns(MetadynamicsWarning, match="Langevin holds the temperature at 400 K"):
        record(atoms, dynamics, 4)


class Free(EMT):
    def calculate(self, atoms, *_):
        self.results = {"energy": 0.0, "forces": np.zeros((len(atoms), 3))}


@pytest.mark.parametrize("kelvin", [300, 600])
def test_an_unknown_thermostat_shows_in_the_momenta_and_frozen_atoms_do_not(kelvin):
    atoms, _ = nickel(Free(), repeat=4)
    atoms.set_constraint(FixAtoms(range(60, len(atoms))))
    dynamics, rng = VelocityVerlet(atoms, FS), np.random.default_rng(0)

    def run():
        with atoms.calc.record(dynamics, "run", pace=500):
            for dynamics.nsteps in range(20, 2000, 20):  # only the momenta matter here
                heat(atoms, kelvin, rng)
                dynamics.call_observers()

    if kelvin == 300:
        run()
        return
    with pytest.warns(MetadynamicsWarning, match=r"kinetic temperature averaged [56]\d\d K"):
        run()


def test_a_replaced_calculator_stops_the_run_but_a_wrapped_one_does_not():
    atoms, metad = nickel()
    dynamics = VelocityVerlet(atoms, FS)
    with (
        pytest.raises(RunError, match=r"step 3: .* by EMT"),
        atoms.calc.record(dynamics, "run", pace=1),
    ):
        atoms.calc = SumCalculator([atoms.calc, Free()])
        dynamics.run(2)
        atoms.calc = EMT()
        dynamics.run(2)
    assert metad.n_hills == 2


def test_steps_of_another_dynamics_are_noticed_but_not_an_optimisers():
    atoms, _ = nickel()
    dynamics = VelocityVerlet(atoms, FS)
    with atoms.calc.record(dynamics, "relaxed", pace=2):
        BFGS(atoms, logfile=None).run(1e-9, steps=8)
        dynamics.run(2)
    with (
        pytest.warns(MetadynamicsWarning, match="steps went by"),
        atoms.calc.record(dynamics, "run", pace=2),
    ):
        VelocityVerlet(atoms, FS).run(8)
    with pytest.raises(InputError, match=r"expected molecular dynamics.*found BFGS"):
        record(atoms, BFGS(atoms))


@pytest.mark.parametrize("constraint", [FixAtoms([0, 1]), FixBondLength(0, 1)])
def test_a_cv_that_cannot_move_is_refused_or_named(constraint):
    atoms, _ = nickel()
    atoms.set_constraint(constraint)
    with pytest.raises(InputError, match="CV 'd0' cannot move"):
        record(atoms, VelocityVerlet(atoms, FS))
    atoms, _ = nickel(pairs=[(1, 2), (0, 1)])
    atoms.set_constraint(constraint)
    with pytest.warns(MetadynamicsWarning, match="CV 'd1' cannot move"):
        record(atoms, VelocityVerlet(atoms, FS))


def test_a_cv_that_can_move_only_sideways_is_not_held():
    atoms = Atoms("Ni2", [[0, 0, 0], [0, 0, 2.4]], calculator=nickel()[0].calc)
    atoms.set_constraint([FixAtoms([0]), FixCartesian([1], (False, False, True))])
    record(atoms, VelocityVerlet(atoms, FS), 2)
    assert atoms.calc.metad.n_hills == 1


def test_dynamics_on_a_filter_biases_the_atoms_behind_it():
    atoms, metad = nickel()
    with pytest.raises(InputError, match="cannot move"):
        record(atoms, VelocityVerlet(Filter(atoms, [2, 3]), FS))
    record(atoms, VelocityVerlet(Filter(atoms, [1, 2, 3]), FS), 2)
    distance = atoms.get_distance(0, 1, mic=True)
    assert metad.bias(torch.tensor([distance])).item() == pytest.approx(0.01, rel=1e-5)


CONFIG = """temperature = 300
units = "metal"
[[cv]]
name = "d"
kind = "distance"
atoms = ["element Cu", "group pair"]
weights = "mass"
bounds = [0, 5]
sigma = 0.1
[metadynamics]
height = 0.01
bias_factor = 8
pace = 2
"""


def test_a_config_takes_elements_groups_and_masses_from_the_atoms():
    Path("config.toml").write_text(CONFIG)
    atoms = Atoms("NiCuNi", [[0, 0, 0], [2, 1, 0], [4, 0, 0]])
    atoms.calc = MetadynamicsCalculator(LennardJones(), "config.toml")
    atoms.new_array("pair", np.array([True, False, True]))
    atoms.set_masses([30, 60, 90])
    found = atoms.calc.metad.cvs(torch.tensor(atoms.positions))
    assert found.item() == pytest.approx(np.sqrt(2))
    with pytest.raises(InputError, match=r"config.toml: temperature: .* thermostat's 600 K"):
        record(atoms, Langevin(atoms, FS, temperature_K=600, friction=0.1, fixcm=False), pace=None)
    record(atoms, VelocityVerlet(atoms, FS), 2, pace=None)
    copied = pickle.loads(pickle.dumps(atoms.calc))
    copied.reset()
    assert copied.get_potential_energy(atoms) == pytest.approx(atoms.get_potential_energy())
    with pytest.raises(InputError, match="act twice"):
        MetadynamicsCalculator(atoms.calc, Path("config.toml").absolute())
    with pytest.raises(InputError, match="a system of 3, but this one has 2"):
        atoms.calc.get_forces(atoms[:2])


def test_the_trajectory_gets_the_step_of_a_stop_and_a_second_ctrl_c_does_not_wait():
    atoms, _ = nickel()
    atoms.set_constraint(FixAtoms([3]))
    dynamics = VelocityVerlet(atoms, FS, trajectory="md.traj")
    dynamics.attach(signal.raise_signal, -3, signal.SIGTERM)
    with pytest.raises(SystemExit):
        record(atoms, dynamics, 50)
    saved = read("run/stop.traj")
    assert (saved.info["step"], len(read("md.traj", ":")), len(saved.constraints)) == (4, 5, 1)
    dynamics.run(2)  # nothing of the recording is left on it
    with pytest.raises(KeyboardInterrupt), atoms.calc.record(dynamics, "other", pace=2):
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)
    assert not Path("other/stop.traj").exists()


class Attentive(LennardJones):
    """As learned potentials are: its energy depends on more than ASE's cache looks at."""

    discard_results_on_any_change = True

    def extra(self, atoms):
        arrays = atoms.get_initial_charges(), atoms.get_initial_magnetic_moments(), atoms.get_tags()
        return sum(atoms.info.values()) + np.sum(arrays) + len(atoms.constraints)

    def check_state(self, atoms, tol=1e-15):
        changes = super().check_state(atoms, tol)
        return changes or (["info"] if self.extra(atoms) != self.extra(self.atoms) else [])

    def calculate(self, atoms=None, properties=(), system_changes=()):
        super().calculate(atoms, None, system_changes)
        for name in ("energy", "free_energy", "forces", "stress"):
            self.results[name] = self.results[name] * (1 + self.extra(atoms))


@pytest.mark.parametrize(
    "change",
    [
        lambda atoms, _: atoms.info.update(charge=1),
        lambda atoms, _: atoms.info.update(spin=2),
        lambda atoms, _: atoms.set_initial_charges([1, 0, 0, 0]),
        lambda atoms, _: atoms.set_initial_magnetic_moments([1, 0, 0, 0]),
        lambda atoms, _: atoms.set_tags([1, 0, 0, 0]),
        lambda atoms, _: atoms.set_constraint(FixAtoms([3])),
        lambda _, inner: inner.set(epsilon=2.0),
        lambda atoms, _: atoms.calc.set(epsilon=2.0),
        lambda atoms, inner: (inner.parameters.update(epsilon=2.0), atoms.calc.reset()),
    ],
)
def test_the_inner_calculator_notices_all_that_it_would_alone(change):
    (atoms, metad), bare = nickel(Attentive(sigma=2.2, rc=4)), nickel()[0]
    bare.calc = Attentive(sigma=2.2, rc=4)
    metad.deposit(torch.tensor([atoms.get_distance(0, 1, mic=True) + 0.1]))

    def both():
        found = [
            (a.get_stress(), a.get_forces()[:3], a.get_potential_energy()) for a in (atoms, bare)
        ]
        return np.array([np.r_[stress, forces.ravel(), energy] for stress, forces, energy in found])

    before = both()
    change(atoms, atoms.calc.calculator), change(bare, bare.calc)
    assert atoms.calc.calculation_required(atoms, ["energy"])
    assert atoms.calc.get_property("energy", atoms, allow_calculation=False) is None
    after = both()
    assert abs(after[1, -1] - before[1, -1]) > 1
    np.testing.assert_allclose(after[0] - after[1], before[0] - before[1], atol=1e-9)


def test_a_new_inner_calculator_acts_at_once():
    atoms, _ = nickel()
    atoms.get_forces()
    atoms.calc.calculator = inner = Talkative(sigma=2.2, rc=4)
    assert atoms.get_potential_energy() == inner.get_potential_energy(atoms.copy())
    assert atoms.get_dipole_moment().tolist() == [1, 1, 1]
