"""The TorchSim model, on batches of argon in tilted cells."""

import copy
from pathlib import Path

import numpy as np
import pytest
import torch
import torch_sim as ts
from ase import Atoms
from ase.build import bulk
from helpers import table
from torch_sim.models.interface import ModelInterface, validate_model_outputs
from torch_sim.units import MetalUnits
from two_atoms import IS_TORCHSIM_0_3, functions_of, integrator_named, lennard_jones

from torch_ttmetad import (
    Angle,
    Distance,
    InputError,
    MetadynamicsWarning,
    Position,
    TTMetadynamics,
    reweight,
)
from torch_ttmetad.ladder import Multithermal
from torch_ttmetad.store.run_folder import RunFolder
from torch_ttmetad.torchsim import MetadynamicsModel

pytestmark = pytest.mark.filterwarnings("error::torch_ttmetad.MetadynamicsWarning")
KELVIN, CPU = 50, torch.device("cpu")
NVE, NVT, NPT = map(integrator_named, ("nve", "nvt_langevin", "npt_langevin_anisotropic"))


def argon(count=2, dtype=torch.float64):
    systems = [bulk("Ar", "fcc", a=5.3 + 0.1 * k).repeat(2) for k in range(count)]
    for atoms in systems:
        atoms.rattle(0.1, seed=0)
    return ts.initialize_state(systems, CPU, dtype)


def in_nm(state):
    return state.positions.reshape(len(state.cell), -1, 3) / 10, state.cell.mT / 10


def biased(dtype=torch.float64, **options):
    """In other units than TorchSim's."""
    cvs = [Distance("d", (0, 1), (0.2, 0.6)), Angle("a", (0, 1, 2), (0, 3))]
    metad = TTMetadynamics(
        cvs, [0.03, 0.2], 2.0, 6, 0.0083144626 * KELVIN, energy_unit="kJ/mol", length_unit="nm"
    )
    metad.deposit(metad.cvs(*in_nm(argon(1))) + torch.tensor([0.02, 0.1]))
    options = {"epsilon": 0.01, "compute_stress": True} | options
    return MetadynamicsModel(lennard_jones(3.4, dtype=dtype, cutoff=5, **options), metad)


def integrate(model, state, steps, kind=NVT, out="run", extra=None, **options):
    extra = {"temperature": KELVIN, "timestep": 0.004} | (extra or {})
    with model.record(kind, out, pace=2, **options) as integrator:
        return ts.integrate(state, model, integrator=integrator, n_steps=steps, **extra)


def test_energy_forces_and_stress_equal_finite_differences():
    model, state = biased(epsilon=0.0, per_atom_energies=True, per_atom_stresses=True), argon()
    results, generator = model(state), torch.Generator().manual_seed(0)
    shift = torch.randn(16, 3, generator=generator, dtype=torch.float64)
    strain = torch.randn(3, 3, generator=generator, dtype=torch.float64)

    def energies(moved, strained):
        other, matrix = state.clone(), torch.eye(3) + strained * strain
        other.positions = (state.positions + moved * shift) @ matrix.T
        other.cell = matrix @ state.cell
        return model.metad(*in_nm(other)) / 96.485332

    work = -(results["forces"] * shift).reshape(2, -1).sum(1)
    np.testing.assert_allclose((energies(1e-5, 0) - energies(-1e-5, 0)) / 2e-5, work, rtol=1e-5)
    work = (results["stress"] * strain).sum((1, 2)) * state.volume
    np.testing.assert_allclose((energies(0, 1e-6) - energies(0, -1e-6)) / 2e-6, work, rtol=1e-5)
    np.testing.assert_allclose(results["energy"], energies(0, 0), rtol=1e-5)
    assert results["energy"].min() > 1e-3
    np.testing.assert_allclose(results["energies"].reshape(2, 8).sum(1), results["energy"])
    np.testing.assert_allclose(results["stresses"].reshape(2, 8, 3, 3).sum(1), results["stress"])
    assert torch.equal(copy.deepcopy(model)(state)["forces"], results["forces"])


def test_the_stress_has_the_sign_of_torchsims_own():
    state, larger = argon(1), argon(1)
    larger.positions, larger.cell = state.positions * 1.0001, state.cell * 1.0001
    for model in (biased().model, biased(epsilon=0.0)):
        change = model(larger)["energy"] - model(state)["energy"]
        assert change * model(state)["stress"][0].trace() > 0


def test_torchsims_own_validator_passes_with_systems_of_several_sizes():
    model = biased()
    if not IS_TORCHSIM_0_3:  # one of its systems is a single atom
        metad = TTMetadynamics([Position("x", 0, "x", (-9, 9))], 1, 0.1, 5, KT)
        metad.deposit(torch.tensor([0.5]))
        model = MetadynamicsModel(model.model, metad)
    validate_model_outputs(model, CPU, torch.float64)
    assert model.metad.n_hills == 1


@pytest.mark.parametrize(
    ("kind", "extra", "dtype"),
    [
        (NVT, {}, torch.float32),
        (NPT, {"external_pressure": torch.tensor(0.0)}, torch.float64),
    ],
)
def test_each_system_is_a_walker_with_one_hill_a_pace_and_resumes(kind, extra, dtype):
    last = integrate(model := biased(dtype), argon(3, dtype), 5, kind, extra=extra)
    assert model.metad.n_hills == 1 + 3 * 2
    with (again := biased(dtype)).record(kind, "run", pace=2, resume=True) as integrator:
        options = {"dt": torch.tensor(0.004 * MetalUnits.time)} | extra
        kT = torch.tensor(KELVIN * MetalUnits.temperature)
        init, step = functions_of(integrator, again, kT=kT, **options)
        state = init(argon(3, dtype))
        for name in ("positions", "cell", "momenta"):
            torch.testing.assert_close(getattr(state, name), getattr(last, name))
        state = step(state)
    hills = table("run/HILLS")
    np.testing.assert_allclose(hills["time"], np.repeat([2, 4, 6], 3) * 0.004)
    values = again.metad.cvs(*in_nm(state))
    np.testing.assert_allclose(hills["d"][-3:], values[:, 0], rtol=1e-5)
    torch.testing.assert_close(state.forces, again(state)["forces"])  # with the last hills
    assert len(reweight("run", discard=0).weights) == 3 * 4


def test_resuming_from_an_earlier_state_rolls_back_and_a_strange_state_is_named():
    model = biased()
    with model.record(NVE, "run", pace=2) as integrator:
        options = {"integrator": integrator, "temperature": KELVIN, "timestep": 0.004}
        earlier = ts.integrate(argon(), model, n_steps=4, **options).clone()
        ts.integrate(earlier.clone(), model, n_steps=4, **options)
    whole = Path("run/HILLS").read_text()
    integrate(biased(), earlier, 4, NVE, resume=True, step=4)
    assert Path("run/HILLS").read_text() == whole
    (cut,) = Path("run/discarded").glob("*/HILLS")
    assert cut.read_text().splitlines() == whole.splitlines()[-4:]  # two rounds of two walkers
    with pytest.warns(MetadynamicsWarning, match="differ from those recorded"):
        integrate(biased(), argon(), 1, NVE, resume=True, step=6)


def test_an_integrator_may_be_a_pair_of_functions_that_take_the_model():
    """As they are from TorchSim 0.4 on."""
    own = NVT if IS_TORCHSIM_0_3 else (ts.nvt_langevin_init, ts.nvt_langevin_step)

    def nvt_init(state, model, *, kT, **_):
        return functions_of(own, model, dt=1.0, kT=kT)[0](state)

    def nvt_step(state, model, *, dt, kT):
        return functions_of(own, model, dt=dt, kT=kT)[1](state)

    model, kT = biased(), torch.tensor(KELVIN * MetalUnits.temperature)
    with model.record((nvt_init, nvt_step), "run", pace=2) as (init, step):
        state = init(state=argon(), model=model, kT=kT)
        for picoseconds in (0.001, 0.001, 0.001, 0.004):
            state = step(state, model, dt=torch.tensor(picoseconds * MetalUnits.time), kT=kT)
    np.testing.assert_allclose(table("run/HILLS")["time"], [0.002, 0.002, 0.007, 0.007])
    step(step(state, model, dt=torch.tensor(0.1), kT=kT), model, dt=torch.tensor(0.1), kT=kT)
    assert model.metad.n_hills == 1 + 4


def test_a_thermostat_at_another_temperature_is_refused_and_a_ramp_named():
    for kind in (NVT, integrator_named("nvt_nose_hoover")):
        with pytest.raises(InputError, match="thermostat's 100 K"):
            integrate(biased(), argon(), 2, kind, extra={"temperature": 100})
    with pytest.warns(MetadynamicsWarning, match="nvt_langevin holds the temperature at 80"):
        integrate(biased(), argon(), 4, extra={"temperature": [50, 50, 80, 80]})


def test_a_batch_that_is_too_hot_is_named():
    model = biased(epsilon=0.0, compute_stress=False)
    with (
        pytest.warns(MetadynamicsWarning, match="kinetic temperature averaged"),
        model.record(NVE, "run", pace=500) as integrator,
    ):
        init, step = functions_of(integrator, model, dt=torch.tensor(1e-6), kT=torch.tensor(0.0))
        state = init(argon(1))
        for _ in range(420):
            state = step(state)
            state.momenta = torch.full_like(state.momenta, 1.5)


def test_what_would_give_a_wrong_run_is_refused_before_any_output():
    model, options = biased(), {"n_steps": 2, "temperature": KELVIN, "timestep": 0.004}
    mixed = argon()
    mixed.atomic_numbers[-1] = 36
    with pytest.raises(InputError, match="system 1 has other atoms"):
        integrate(model, mixed, 2)
    with pytest.raises(InputError, match="needs atom index 2, but a system has 1"):
        integrate(model, bulk("Ar", "fcc", a=5.3), 2)
    with (
        pytest.raises(InputError, match="would not act"),
        model.record(NVE, "run", pace=2) as it,
    ):
        ts.integrate(argon(), model.model, integrator=it, **options)
    with pytest.raises(InputError, match="expected 2, for 2 systems"):
        integrate(model, argon(), 2, walkers=3)
    with pytest.raises(InputError, match="act twice"):
        MetadynamicsModel(model, model.metad)
    with pytest.warns(MetadynamicsWarning, match="no step"), model.record(NVE, "run", pace=2):
        ts.integrate(argon(), model, integrator=NVE, **options)
    assert not Path("run").exists()
    with pytest.raises(InputError, match="autobatcher"), model.record(NVE, "run", pace=2) as it:
        for count in (2, 1):
            ts.integrate(argon(count), model, integrator=it, **options)


needs_current_torchsim = pytest.mark.skipif(IS_TORCHSIM_0_3, reason="needs a newer TorchSim")
KT = KELVIN * float(MetalUnits.temperature)
KEYWORDS = {
    "nve": {},
    "nvt_langevin": {"gamma": 1.0},
    "nvt_vrescale": {"tau": 0.05},
    "nvt_nose_hoover": {"init_kwargs": {"tau": 0.05}},
    "npt_langevin_anisotropic": {"external_pressure": 1.0, "init_kwargs": {"b_tau": 2.0}},
    "npt_nose_hoover_isotropic": {"external_pressure": 1.0, "init_kwargs": {"t_tau": 0.05}},
    "npt_crescale_triclinic": {"external_pressure": 1.0, "init_kwargs": {"tau_p": 2.0}},
}
if IS_TORCHSIM_0_3:
    KEYWORDS = {
        "nvt_langevin": {"gamma": torch.tensor(0.1)},
        "npt_langevin": {"external_pressure": torch.tensor(1e-5)},
    }


@pytest.mark.parametrize("name", KEYWORDS)
def test_under_a_negligible_bias_a_recorded_integrator_is_the_plain_one(name):
    def run(model, integrator):
        state = argon()
        torch.manual_seed(3)
        options = {"n_steps": 5, "temperature": KELVIN, "timestep": 0.004} | KEYWORDS[name]
        return ts.integrate(state, model, integrator=integrator, **options)

    metad = TTMetadynamics([Distance("d", (0, 1), (1, 8))], 0.2, 1e-14, 5, KT)
    model = MetadynamicsModel(biased().model, metad)
    with model.record(integrator_named(name), "run", pace=2) as integrator:
        recorded = run(model, integrator)
    plain = run(model.model, integrator_named(name))
    assert metad.n_hills == 4
    for part in ("positions", "cell", "momenta"):
        np.testing.assert_allclose(getattr(recorded, part), getattr(plain, part), atol=1e-9)


def test_a_reporter_gets_the_biased_energies_and_may_call_the_model():
    seen, model = [], biased()

    def both(state, model):
        seen.append([state.energy.item(), model(state)["energy"].item()])
        return state.energy

    reporter = {"filenames": ["a.h5", "b.h5"], "prop_calculators": {1: {"energy": both}}}
    integrate(model, argon(), 4, NVE, extra={"trajectory_reporter": reporter})
    assert len(seen) >= 8
    np.testing.assert_allclose(*np.transpose(seen), atol=1e-9)


@needs_current_torchsim
def test_a_resumed_run_goes_on_with_the_states_own_random_numbers():
    whole = integrate(biased(), argon(), 8, out="whole")
    integrate(biased(), argon(), 3)
    assert torch.equal(integrate(biased(), argon(), 5, resume=True).positions, whole.positions)
    assert Path("run/HILLS").read_text() == Path("whole/HILLS").read_text()
    saved = dict(np.load("run/state/batch-0.npz"))
    del saved["random_state"]  # as an earlier release left it
    np.savez("run/state/batch-0.npz", **saved)
    integrate(model := biased(), argon(), 2, resume=True)
    assert model.metad.n_hills == 1 + 2 * 5


@needs_current_torchsim
def test_constraints_and_a_temperature_for_each_system_are_heeded():
    state = argon()
    state.constraints = ts.constraints.FixAtoms(atom_idx=[0, 1, 8, 9])
    with pytest.warns(MetadynamicsWarning, match="CV 'd' cannot move"):
        last = integrate(biased(), state, 3, extra={"temperature": [KELVIN, KELVIN]})
    assert (last.positions == state.positions).all(1).nonzero()[:, 0].tolist() == [0, 1, 8, 9]
    with pytest.raises(InputError, match="thermostat's 80 K"):
        integrate(biased(), argon(), 3, out="other", extra={"temperature": [KELVIN, 80]})


class Springs(ModelInterface):
    """Ties each atom to the origin, more stiffly with a charge or a spin."""

    def __init__(self, stiffness=0.1, has_stress=False):
        super().__init__()
        self._device, self._dtype, self._compute_forces = CPU, torch.float64, True
        self._stiffness, self._compute_stress = stiffness, has_stress

    def forward(self, state):
        x = state.positions.reshape(len(state.cell), -1, 3)
        extras = getattr(state, "charge", 0.0) + getattr(state, "spin", 0.0)
        k = self._stiffness * (torch.ones(len(x), dtype=x.dtype) + extras)[:, None, None]
        results = {"energy": (k * x * x).sum((1, 2)) / 2, "forces": -(k * x).flatten(0, 1)}
        if self.compute_stress:
            results["stress"] = k * x.mT @ x / state.volume[:, None, None]
        return results


def test_the_inner_model_sees_the_charge_and_spin_of_the_state_that_moves():
    model = MetadynamicsModel(Springs(), biased().metad)
    with model.record(NVE, "run", pace=1) as integrator:
        options = {"dt": torch.tensor(1e-9), "kT": torch.tensor(KT)}
        init, step = functions_of(integrator, model, **options)
        state, neutral = init(argon()), argon()
        state.charge, state.spin = torch.tensor([1.0, 0.0]), torch.tensor([0.0, 2.0])
        model(neutral)
        before, forces = state.momenta.clone(), model.unbiased["forces"]
        state = step(state)
    ratios = ((state.momenta - before) / 1e-9 / forces)[[7, 15]]  # on atoms without a bias
    np.testing.assert_allclose(ratios, [[2] * 3, [3] * 3], rtol=1e-3)


def test_a_ladder_scales_forces_and_stress_that_belong_to_the_energy():
    cvs, ladder = [Distance("d", (0, 1), (1, 8))], Multithermal(max_kT=3 * KT)
    metad = TTMetadynamics(cvs, 0.2, 0.002, 5, KT, multithermal=ladder)
    for k in range(24):  # its survey
        metad.deposit(torch.tensor([3.9]), torch.tensor([0.1 + 0.05 * (k // 8)]))
    inner = Springs(0.002, has_stress=True)
    model, options = MetadynamicsModel(inner, metad), {"temperature": KELVIN, "timestep": 0.004}
    shift = torch.randn(16, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)

    def energies(moved, strain):
        other = argon()
        other.positions = (state.positions + moved * shift) * (1 + strain)
        other.cell = state.cell * (1 + strain)
        return model(other)["energy"]

    with model.record(NPT, "run", pace=2) as integrator:
        options |= {"external_pressure": torch.tensor(0.0), "n_steps": 4}
        state = ts.integrate(argon(), model, integrator=integrator, **options)
        results, bare = model(state), inner(state)
        torch.testing.assert_close(model.unbiased["forces"], bare["forces"])
        by_move, by_strain = (
            (energies(*step) - energies(*-step)) / 2e-3 for step in 1e-3 * np.eye(2)
        )
    work = -(results["forces"] * shift).reshape(2, -1).sum(1)
    np.testing.assert_allclose(by_move, work, rtol=2e-3)
    pressure_work = results["stress"].diagonal(0, 1, 2).sum(1) * state.volume
    np.testing.assert_allclose(by_strain, pressure_work, rtol=2e-3)
    scales = metad.scale(bare["energy"])
    assert scales.max() < 0.95 and RunFolder("run").settings.has_barostat
    torch.testing.assert_close(results["forces"][7::8], scales[:, None] * bare["forces"][7::8])
    torch.testing.assert_close(model(state)["forces"][7::8], bare["forces"][7::8])  # outside


def test_a_ladders_columns_give_the_exact_mean_energy_of_harmonic_atoms():
    cvs, ladder = [Position("x", 0, "x", (-3, 3))], Multithermal(max_kT=4 * KT)
    metad = TTMetadynamics(cvs, 0.1, 1e-4, 3, KT, multithermal=ladder)
    model, pair = MetadynamicsModel(Springs(), metad), Atoms("Ar2", [[0.2, 0, 0], [0, 0.3, 0]])
    torch.manual_seed(0)
    with model.record(NVT, "run", pace=20, stride=10) as integrator:
        options = {"dt": torch.tensor(5.0), "kT": torch.tensor(KT), "gamma": torch.tensor(0.04)}
        init, step = functions_of(integrator, model, **options)
        state = init(ts.initialize_state([pair] * 48, CPU, torch.float64))
        for _ in range(3200):
            state = step(state)
    rows = {name: column[-48 * 100 :] for name, column in table("run/COLVAR").items()}
    kT = 0.0083144626 * KELVIN
    weights = np.exp((rows["ttmetad.bias"] + rows["ttmetad.ladder"]) / kT)
    energies = rows["ttmetad.potential"] / kT
    assert np.average(energies, weights=weights) == pytest.approx(3, rel=0.05)
    assert energies.mean() > 5


def test_the_kernel_and_autograd_agree_on_systems_of_several_sizes_and_on_slabs():
    systems = [bulk("Ar", "fcc", a=5.3).repeat((count, 2, 2)) for count in (2, 1, 3)]
    for atoms in systems:
        atoms.rattle(0.2, seed=0)
    state, model = (
        ts.initialize_state(systems, CPU, torch.float64),
        biased(epsilon=0.0, per_atom_energies=True),
    )
    by_autograd = MetadynamicsModel(model.model, model.metad, forces="autograd")
    for state.pbc in [True, False] + [[True, False, True]] * (not IS_TORCHSIM_0_3):
        box = state.cell[2].T * torch.as_tensor(state.pbc).expand(3)[:, None]
        last = state.positions[12:] / 10, box / 10
        model.metad.deposit(model.metad.cvs(*last) - 0.02)
        found, expected = model(state), model.metad(*last) / 96.485332
        torch.testing.assert_close(found, by_autograd(state), rtol=1e-5, atol=1e-6)
        added = found["energy"][2] - model.unbiased["energy"][2]
        np.testing.assert_allclose(added, expected, atol=1e-6)
        assert expected > 1e-3


def test_systems_of_unequal_size_get_what_each_gets_alone():
    model, systems = biased(), [bulk("Ar", "fcc", a=5.3).repeat((2, 2, n)) for n in (2, 3)]
    for atoms in systems:
        atoms.rattle(0.1, seed=0)
    together = model(ts.initialize_state(systems, CPU, torch.float64))
    alone = [model(ts.initialize_state(atoms, CPU, torch.float64)) for atoms in systems]
    for name in ("energy", "forces", "stress"):
        torch.testing.assert_close(together[name], torch.cat([each[name] for each in alone]))
