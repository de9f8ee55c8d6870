"""What every engine's adapter must do, on two free atoms under a bias on their distance."""

import signal
import tomllib
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import contents, table
from systems import open_lammps
from two_atoms import (
    EDGE,
    KT,
    MASS,
    SEPARATION,
    START,
    TIMESTEP,
    Ase,
    OpenMM,
    TorchSim,
    bias_on,
    pushing_bias,
)

from torch_ttmetad import (
    Coordination,
    Distance,
    InputError,
    MetadynamicsWarning,
    ParallelBias,
    Position,
    TorchCV,
    TTMetadynamics,
    Wall,
    load,
    run_langevin,
)
from torch_ttmetad.cli.main import main
from torch_ttmetad.lammps_interface import attach
from torch_ttmetad.store.run_folder import RunFolder

pytestmark = pytest.mark.filterwarnings("error::torch_ttmetad.MetadynamicsWarning")


class Lammps:
    def __init__(self, metad):
        atoms = "".join(f"create_atoms 1 single {x} {y} {z}\n" for x, y, z in START)
        self.metad, self.lmp = (
            metad,
            open_lammps(
                f"units metal\natom_modify map yes sort 0 0\nregion box block {f'0 {EDGE} ' * 3}\n"
                f"create_box 1 box\n{atoms}mass 1 {MASS}\ntimestep {TIMESTEP}\nfix move all nve"
            ),
        )

    def run(self, steps):
        self.lmp.command(f"run {steps}")

    def add_bias(self, metad):
        self.metad = metad

    def record(self, out, **options):
        return attach(self.lmp, self.metad, out, progress=False, **options)

    def state(self):
        self.run(0)
        x, f = (np.reshape(self.lmp.gather_atoms(name, 1, 3), (2, 3)) for name in "xf")
        return x, self.lmp.get_thermo("pe"), f


class Langevin:
    """Has no box, and takes all its steps in one call."""

    def __init__(self, metad):
        self.metad, self.steps, self.potential = metad, 0, lambda x: x.new_zeros(1)

    def add_bias(self, metad):
        self.metad, self.potential = metad, self.metad

    def run(self, steps):
        self.steps += steps

    @contextmanager
    def record(self, out, **options):
        yield
        start = torch.tensor(START - [[0, 0, 0], [EDGE, 0, 0]])[None]
        options |= {"steps": self.steps, "timestep": TIMESTEP, "mass": MASS}
        self.steps = 0
        run_langevin(self.metad, self.potential, start, out, **options)


each_engine = pytest.mark.parametrize("engine", [Ase, OpenMM, TorchSim, Lammps, Langevin])
each_stepwise_engine = pytest.mark.parametrize("engine", [Ase, OpenMM, TorchSim, Lammps])
each_python_engine = pytest.mark.parametrize("engine", [Ase, OpenMM, TorchSim])
CONFIG = """temperature = 300
units = "metal"
[[cv]]
name = "d"
kind = "distance"
atoms = [1, "element C and id 2"]
bounds = [1, 5]
sigma = 0.2
[[wall]]
cv = "d"
upper = 2.9
kappa = 1.0
[metadynamics]
height = 0.05
bias_factor = 6
pace = 4
freeze_at = 9
[output]
stride = 2
"""


def config(text=CONFIG):
    Path("config.toml").write_text(text)
    return "config.toml"


def record(simulation, steps, out="run", **options):
    with simulation.record(out, **options):
        simulation.run(steps)
    return simulation


def by_torch():
    return TorchCV("d", lambda x: (x[:, 0] - x[:, 1]).norm(dim=-1), (1, 5), atoms=[0, 1])


def assert_bias_acts(metad, simulation):
    positions, energy, forces = simulation.state()
    points = torch.tensor(positions, requires_grad=True)
    expected = metad(points, torch.full((3,), EDGE))
    assert energy == pytest.approx(expected.item(), rel=1e-4)
    np.testing.assert_allclose(forces, -torch.autograd.grad(expected, points)[0], atol=2e-5)
    assert np.abs(forces).max() > 0.01


@each_engine
def test_hills_and_rows_fall_on_schedule_and_the_folder_holds_the_bias(engine):
    simulation = engine(metad := bias_on())
    metad.deposit(torch.tensor([SEPARATION - 0.2]))  # sets the atoms moving
    with simulation.record("run", pace=4, stride=2):
        for steps in (3, 0, 5, 6):
            simulation.run(steps)
    hills, colvar = table("run/HILLS"), table("run/COLVAR")
    np.testing.assert_allclose(hills["time"], np.array([4, 8, 12]) * TIMESTEP)
    np.testing.assert_allclose(colvar["time"], np.arange(0, 15, 2) * TIMESTEP)
    np.testing.assert_allclose(hills["d"], colvar["d"][2::2], atol=1e-6)
    assert colvar["d"][0] == pytest.approx(SEPARATION / 10, abs=1e-6)  # in nm
    values = torch.linspace(2, 4, 9, dtype=torch.float64)[:, None]
    assert metad.n_hills == 1 + 3
    np.testing.assert_allclose(load("run").bias(values), metad.bias(values), atol=1e-9)


@each_engine
def test_a_frozen_bias_gets_no_hills(engine):
    simulation = engine(metad := bias_on())
    with simulation.record("run", pace=2, frozen=True):
        simulation.run(4)
    assert (metad.n_hills, len(table("run/COLVAR")["d"])) == (0, 3)


@each_engine
def test_a_folder_with_a_run_is_not_overwritten(engine):
    def run():
        simulation = engine(bias_on())
        with simulation.record("run", pace=2):
            simulation.run(4)

    run()
    before = Path("run/HILLS").read_bytes()
    with pytest.raises(InputError, match="run"):
        run()
    assert Path("run/HILLS").read_bytes() == before


@each_engine
def test_a_cv_without_a_gradient_is_refused_before_any_output(engine):
    simulation = engine(
        bias_on(TorchCV("x", lambda x: x[:, 0, 0].detach() + 0 * x[:, 0, 0], (0, 9)))
    )
    with (
        pytest.raises(InputError, match="CV 'x' has no gradient"),
        simulation.record("run", pace=2),
    ):
        simulation.run(4)
    assert not Path("run/COLVAR").exists()


@each_stepwise_engine
@pytest.mark.parametrize("make_cv", [lambda: None, by_torch], ids=["compiled", "autograd"])
def test_the_engine_applies_the_modules_energy_and_forces(engine, make_cv):
    metad = bias_on(make_cv())
    metad.deposit(torch.tensor([SEPARATION - 0.2]))
    simulation = engine(metad)
    with simulation.record("run", pace=4):
        simulation.run(10)
        assert_bias_acts(metad, simulation)
    # Newton's law, from rest: the first hill pushes each atom with h exp(-1/2) / sigma.
    acceleration = 0.05 * np.exp(-0.5) / 0.2 / MASS * 9648.533
    moved = np.linalg.norm(simulation.state()[0][0] - START[0])
    assert moved == pytest.approx(acceleration * (10 * TIMESTEP) ** 2 / 2, rel=0.15)


@each_stepwise_engine
def test_a_change_by_hand_acts_at_once(engine):
    simulation = engine(metad := bias_on())
    with simulation.record("run", pace=100):
        simulation.run(2)
        simulation.state()
        metad.deposit(torch.tensor([SEPARATION - 0.2]))
        assert_bias_acts(metad, simulation)
        metad.deposit(torch.tensor([SEPARATION - 0.1]))
        metad.compress()
        assert_bias_acts(metad, simulation)


@each_engine
def test_a_parallel_bias_over_blocks_acts_and_is_stored(engine):
    cvs = [Distance("d", (0, 1), (1, 5)), *(Position(k, 0, k, (0, 4)) for k in "xy")]
    metad = bias_on(cvs, height=0, parallel_bias=ParallelBias(blocks="pairs", height=0.1))
    metad.deposit(torch.tensor([SEPARATION - 0.2, 1.1, 2.1]))
    simulation = record(engine(metad), 9, pace=4)
    if engine is not Langevin:
        assert_bias_acts(metad, simulation)
    assert metad.n_hills == 1 + 2
    np.testing.assert_allclose(table("run/HILLS.blocks")["time"], np.array([4, 8]) * TIMESTEP)
    values = torch.tensor([[SEPARATION, 1, 2], [2.8, 1.2, 2.1]], dtype=torch.float64)
    np.testing.assert_allclose(load("run").bias(values), metad.bias(values), atol=1e-9)


@pytest.mark.parametrize(
    "text",
    [
        CONFIG,
        CONFIG.replace("metal", "real").replace("0.05", "1.1530274").replace("1.0", "23.060548"),
        CONFIG.replace('units = "metal"', "")
        .replace("0.05", '"0.05 eV"')
        .replace("1.0", '"96.485332 kJ/mol"')
        .replace("[1, 5]", '["0.1 nm", "5 A"]')
        .replace("0.2\n", '"0.02 nm"\n')
        .replace("2.9", '"2.9 A"'),
    ],
    ids=["metal", "real", "named"],
)
def test_one_config_gives_one_run_in_every_engine(text):
    record(Lammps(config()), 14, "lammps")
    hills, colvar = table("lammps/HILLS"), table("lammps/COLVAR")
    assert (len(hills["d"]), len(colvar["d"])) == (2, 8)
    for engine in (Ase, OpenMM, TorchSim):
        simulation, out = engine(config(text)), engine.__name__
        if engine is OpenMM:  # its leapfrog keeps the velocities of half a step earlier
            kick = simulation.state()[2] * 964.8533 / MASS * TIMESTEP / 2
            simulation.simulation.context.setVelocities(-kick)
        record(simulation, 14, out)
        for name, expected in (("HILLS", hills), ("COLVAR", colvar)):
            found = table(f"{out}/{name}")
            assert found.keys() == expected.keys()
            for column in found:
                np.testing.assert_allclose(found[column], expected[column], rtol=1e-4)


@each_python_engine
def test_a_bare_number_that_only_lammps_could_explain_is_not_guessed(engine):
    text = CONFIG.replace('units = "metal"', "")
    with pytest.raises(InputError, match=r"config.toml: .*kappa: found an energy without a unit"):
        engine(config(text))
    text = text.replace("0.05", '"0.05 eV"').replace("1.0", '"1 eV"')
    if engine is OpenMM:
        with pytest.warns(MetadynamicsWarning, match="is in angstrom, .* and not in nm"):
            simulation = engine(config(text))
    else:
        simulation = engine(config(text))
    assert simulation.state()[1] == pytest.approx((SEPARATION - 2.9) ** 2, rel=1e-5)


@each_python_engine
def test_a_configs_structure_file_is_held_against_the_atoms(engine):
    Path("water.xyz").write_text("2\n\nO 0 0 0\nO 3 0 0\n")
    text = 'topology = "water.xyz"\n' + CONFIG.replace('"element C and id 2"', "2")
    with pytest.warns(MetadynamicsWarning, match="atom 1 .*has a mass of 16 there, but of 12"):
        record(engine(config(text)), 1)


@each_python_engine
def test_arguments_that_do_not_fit_the_bias_are_refused(engine):
    for source, options, message in [
        (config(), {"pace": 2}, "set them in config.toml"),
        (config(), {"frozen": True}, "add start_from"),
        (bias_on(), {}, "pace: a TTMetadynamics needs"),
        (bias_on(), {"pace": 2, "walkers": 2}, "mpiexec -n 2 python"),
    ]:
        with pytest.raises(InputError, match=message):
            record(engine(source), 2, **options)
    assert not Path("run").exists()


@each_python_engine
def test_a_run_starts_from_another_engines_bias(engine):
    record(Lammps(config()), 9, "lammps")
    simulation = record(engine(config()), 5, start_from="lammps", frozen=True)
    assert_bias_acts(load("lammps"), simulation)
    assert len(table("run/HILLS")["d"]) == 0


@each_python_engine
@pytest.mark.parametrize(
    ("number", "ending"), [(signal.SIGTERM, SystemExit), (signal.SIGINT, KeyboardInterrupt)]
)
def test_a_signal_stops_the_run_and_it_resumes_as_if_it_had_not(engine, number, ending, capsys):
    whole = record(engine(pushing_bias()), 14, "whole", pace=4, stride=2)
    simulation, handler = engine(pushing_bias()), signal.getsignal(number)
    with pytest.raises(ending) as stop, simulation.record("run", pace=4, stride=2):
        simulation.run(5)
        signal.raise_signal(number)
        simulation.run(100)
    assert not getattr(stop.value, "code", 0) and signal.getsignal(number) == handler
    step = int(capsys.readouterr().err.split("stopped by a signal at step ")[1].split(";")[0])
    assert 5 < step <= 8

    resumed = engine(bias_on())
    resumed.load_stop("run")
    record(resumed, 14 - step, pace=4, stride=2, resume=True)
    np.testing.assert_allclose(resumed.state()[0], whole.state()[0], atol=1e-10)
    for name in ("HILLS", "COLVAR"):
        for column, expected in table(f"whole/{name}").items():
            np.testing.assert_allclose(table(f"run/{name}")[column], expected, atol=1e-8)


@each_python_engine
def test_a_programs_own_signal_handler_stays_in_charge(engine):
    heard, simulation = [], engine(bias_on())
    previous = signal.signal(signal.SIGTERM, lambda *_: heard.append(True))
    try:
        with simulation.record("run", pace=2):
            simulation.run(1)
            signal.raise_signal(signal.SIGTERM)
            simulation.run(5)
    finally:
        signal.signal(signal.SIGTERM, previous)
    assert heard and len(table("run/HILLS")["d"]) == 3


# Using anything a second time.

VALUES = torch.linspace(2, 4, 9, dtype=torch.float64)[:, None]


@each_engine
def test_an_earlier_runs_bias_is_replaced_or_refused(engine):
    simulation = record(engine(pushing_bias()), 5, "first", pace=4)
    simulation.add_bias(second := pushing_bias())
    if engine is Lammps:
        assert_bias_acts(second, record(simulation, 5, pace=4))
        return
    with pytest.raises(InputError, match="recorded to first still acts"):
        record(simulation, 5, pace=4)
    assert not Path("run").exists() and second.n_hills == 1


@pytest.mark.parametrize("engine", [Ase, OpenMM, TorchSim, Langevin])
def test_a_fixed_second_bias_is_told_of_and_the_folder_remembers(engine):
    simulation = engine(pushing_bias())
    simulation.add_bias(bias_on())
    with pytest.warns(MetadynamicsWarning, match="a second bias acts"):
        record(simulation, 5, pace=4)
    (finding,) = RunFolder("run").findings()
    assert finding.startswith("a second bias acts")


@each_stepwise_engine
@pytest.mark.parametrize("other", [Ase, OpenMM, TorchSim, Lammps, Langevin])
def test_one_bias_is_not_recorded_twice_at_once(engine, other):
    simulation = engine(metad := pushing_bias())
    with simulation.record("first", pace=4):
        simulation.run(5)
        with pytest.raises(InputError, match="being recorded to first"):
            record(other(metad), 5, "second", pace=4)
        simulation.run(3)
    assert not Path("second").exists() and metad.n_hills == 1 + 2
    np.testing.assert_allclose(load("first").bias(VALUES), metad.bias(VALUES), atol=1e-9)


@each_engine
def test_a_later_run_saves_and_ends_one_that_attach_left_open(engine):
    first = Lammps(metad := pushing_bias())
    first.record("first", pace=4)
    first.run(8)
    with pytest.warns(MetadynamicsWarning, match="run in first was still open"):
        record(engine(metad), 4, "second", pace=4)
    before = contents("first")
    first.run(8)
    assert contents("first") == before and (load("first").n_hills, metad.n_hills) == (3, 4)
    np.testing.assert_allclose(load("second").bias(VALUES), metad.bias(VALUES), atol=1e-9)
    assert not any("still open" in finding for finding in RunFolder("second").findings())


@each_engine
def test_a_second_recording_goes_on_with_the_bias_and_leaves_the_first_folder(engine):
    simulation = record(engine(metad := pushing_bias()), 8, "first", pace=4)
    before = contents("first")
    record(simulation, 4, "second", pace=4)
    assert contents("first") == before and (load("first").n_hills, metad.n_hills) == (3, 4)
    np.testing.assert_allclose(load("second").bias(VALUES), metad.bias(VALUES), atol=1e-9)


@each_engine
def test_start_from_gives_the_folders_bias_each_time(engine):
    simulation = record(engine(metad := pushing_bias()), 8, "first", pace=4)
    for out, frozen in (("second", False), ("third", True), ("fourth", True)):
        record(simulation, 4, out, pace=4, start_from="first", frozen=frozen)
    assert metad.n_hills == 3
    np.testing.assert_allclose(metad.bias(VALUES), load("first").bias(VALUES), atol=1e-9)
    if engine is not Langevin:
        assert_bias_acts(load("first"), simulation)


@each_engine
def test_blocks_hold_an_earlier_runs_joint_hills(engine):
    record(engine(pushing_bias()), 8, "first", pace=4)
    metad = bias_on(height=0, parallel_bias=ParallelBias(blocks="pairs"))
    assert list(metad.bias.terms) == ["parallel"]
    simulation = record(engine(metad), 1, pace=4, start_from="first")
    for bias in (metad.bias, load("run").bias):
        np.testing.assert_allclose(bias(VALUES), load("first").bias(VALUES), atol=1e-9)
    if engine is not Langevin:
        assert_bias_acts(metad, simulation)


@each_engine
def test_a_refused_run_gives_its_bias_back(engine):
    record(engine(bias_on(Position("x", 0, "x", (0, 4)))), 4, "other", pace=4)
    simulation = engine(metad := pushing_bias())
    with pytest.raises(InputError, match="cannot start from other"):
        record(simulation, 4, pace=4, start_from="other")
    record(simulation, 4, pace=4)
    assert metad.n_hills == 2


def test_a_second_attach_ends_the_first_run_and_takes_the_signals():
    simulation = Lammps(first := pushing_bias())
    simulation.record("first", pace=4)
    simulation.run(5)
    simulation.add_bias(second := pushing_bias())
    simulation.record("second", pace=4)
    send_signal = lambda *_: signal.raise_signal(signal.SIGTERM)  # noqa: E731
    simulation.lmp.command("fix poke all external pf/callback 1 1")
    simulation.lmp.set_fix_external_callback("poke", send_signal)
    with pytest.raises(KeyboardInterrupt):
        simulation.run(1000)
    assert Path("second/stop.restart").exists() and not Path("first/stop.restart").exists()
    assert load("first").n_hills == first.n_hills == 2
    simulation.lmp.command("unfix poke")
    before = second.n_hills
    record(simulation, 8, "third", pace=4)
    assert second.n_hills == before + 2


@pytest.mark.parametrize("send", ["prd 9 1 1 1 1 event 1", 'if "1" then "temper 9 1 300 move 0 1"'])
def test_attach_refuses_the_replica_methods(send):
    simulation = Lammps(bias_on())
    with simulation.record("run", pace=4), pytest.raises(InputError, match="no single trajectory"):
        simulation.lmp.command(send)


@each_engine
@pytest.mark.parametrize("walls", [[], [Wall("d", kappa=1.0, upper=2.9)]], ids=["free", "wall"])
def test_a_run_without_a_bias_logs_its_cvs_and_obeys_its_walls(engine, walls):
    units = {"energy_unit": "eV", "length_unit": "angstrom"}
    metad = TTMetadynamics([], kT=KT, logged=[Distance("d", (0, 1))], walls=walls, **units)
    simulation = record(engine(metad), 6, stride=2)
    colvar = table("run/COLVAR")
    assert len(colvar["d"]) == 4 and not colvar["ttmetad.bias"].any()
    assert not list(Path("run").glob("HILLS*")) and load("run").n_hills == 0
    if walls:
        assert colvar["ttmetad.walls"][0] == pytest.approx(96.485 * (SEPARATION - 2.9) ** 2, 1e-4)
    if walls and engine is not Langevin:
        assert_bias_acts(metad, simulation)


@each_engine
def test_a_run_without_a_bias_ends_with_advice(engine, capfd):
    units = {"energy_unit": "eV", "length_unit": "angstrom"}
    wall = Wall("d", kappa=1.0, upper=2.9)
    metad = TTMetadynamics([], kT=KT, logged=[Distance("d", (0, 1))], walls=[wall], **units)
    record(engine(metad), 40, stride=1)
    advice = tomllib.loads(capfd.readouterr().err.partition("# Lines for")[2].partition("\n")[2])
    (low, high), sigma = (float(x.split()[0]) for x in advice["bounds"]), advice["sigma"].split()
    assert low < SEPARATION < high and sigma[1] == "angstrom" and 0 < float(sigma[0]) < 1


def test_a_start_from_another_definition_of_a_cv_is_told_of_and_reaches_the_report():
    def contacts(r0):
        return bias_on(Coordination("c", [0, 1], r0=r0, cutoff=4.5, bounds=(-2, 3)))

    record(Ase(contacts(3.0)), 8, pace=2)
    simulation = Ase(contacts(3.5))
    with (
        pytest.warns(MetadynamicsWarning, match="had r0 = 3.0 there and has 3.5 here"),
        simulation.record("second", pace=2, stride=1, start_from="run"),
    ):
        simulation.run(8)
    assert main(["report", "second"]) == 0
    assert "learned for another CV" in Path("second/report.html").read_text()


def test_ase_evaluates_the_bias_once_a_step():
    calls = []
    cv = TorchCV(
        "d", lambda x: (calls.append(1), x.diff(dim=1).norm(dim=(1, 2)))[1], (1, 5), atoms=[0, 1]
    )
    simulation = Ase(metad := bias_on(cv))
    metad.deposit(torch.tensor([SEPARATION - 0.2]))
    with simulation.record("run", pace=100, stride=1):
        simulation.run(1)
        calls.clear()
        simulation.run(20)
        assert len(calls) == 20
