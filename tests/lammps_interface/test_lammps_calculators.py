"""ASE calculators as LAMMPS's potential, against ASE itself."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from systems import DUMP, FIX, frames, open_lammps, printed, refusal, run, run_mpi

from torch_ttmetad import InputError, RunError
from torch_ttmetad.chemistry.masses import check_masses
from torch_ttmetad.lammps_interface import attach_potential
from torch_ttmetad.lammps_interface.potentials.ase_calculator import AsePotential
from torch_ttmetad.lammps_interface.script.commands import Command
from torch_ttmetad.lammps_interface.script.packages import loads_python_model, starts_kokkos

ELEMENTS = ["Cu", "Au"]
CELL = np.array([[5.4, 0, 0], [2.5, 4.7, 0], [2.4, 1.5, 4.4]])
ORIGIN = np.array([-13.0, 4.0, 21.0])
POTENTIAL_FIX = "fix potential all external pf/callback 1 1\n"
PRESSURES = "pxx pyy pzz pyz pxz pxy"  # in ASE's order
# An eV, and an eV per cubic angstrom, in each style's units.
SIZES = {"metal": (1, 1 / units.bar), "real": (units.mol / units.kcal, 1 / (101325 * units.Pascal))}
FACTORY = "from ase.calculators.emt import EMT\ndef build():\n    return EMT()\n"
CONFIG = """
temperature = 300
[[cv]]
name = "d"
kind = "distance"
atoms = [1, 2]
bounds = [1, 5]
sigma = 0.1
[metadynamics]
height = 0.01
bias_factor = 5
[potential]
factory = "model.py:build"
"""
WITH_ELEMENTS = f'{CONFIG}elements = ["Cu", "Au"]\n'


def alloy(boundary="p p p", seed=0):
    fractions = bulk("Cu").repeat(2).get_scaled_positions() + 0.25
    fractions = fractions % 1 + np.random.default_rng(seed).uniform(-0.02, 0.02, fractions.shape)
    periodic = [side == "p" for side in boundary.split()]
    return Atoms("CuAuCu2Au2Cu2", fractions @ CELL + ORIGIN, cell=CELL, pbc=periodic)


def script(atoms, boundary="p p p", style="metal"):
    edges = " ".join(f"{low} {low + CELL[k, k]}" for k, low in enumerate(ORIGIN))
    lines = [
        f"units {style}\nboundary {boundary}\natom_modify map yes",
        f"region cell prism {edges} {CELL[1, 0]} {CELL[2, 0]} {CELL[2, 1]}",
        "create_box 2 cell\nmass 1 63.546\nmass 2 196.97",
        *(
            f"create_atoms {ELEMENTS.index(atom.symbol) + 1} single "
            f"{' '.join(map(str, atom.position))} remap yes"
            for atom in atoms
        ),
        f"thermo_style custom pe {PRESSURES}\nthermo_modify norm no\n",
    ]
    return "\n".join(lines)


def assert_as_in_ase(atoms, energy, forces, pressure, style="metal"):
    atoms.calc = EMT()
    ev, ev_per_volume = SIZES[style]
    assert abs(atoms.get_stress()).min() > 1e-5
    np.testing.assert_allclose(energy, atoms.get_potential_energy() * ev, rtol=1e-6)
    np.testing.assert_allclose(forces, atoms.get_forces() * ev, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(pressure, -atoms.get_stress() * ev_per_volume, rtol=1e-6)


def state(lmp):
    order = np.argsort(lmp.numpy.extract_atom("id")[:8])
    positions, forces = (lmp.numpy.extract_atom(name)[order] for name in "xf")
    pressure = [lmp.get_thermo(name) for name in PRESSURES.split()]
    return positions, (lmp.get_thermo("pe"), forces, pressure)


@pytest.mark.filterwarnings("error::torch_ttmetad.MetadynamicsWarning")
@pytest.mark.parametrize(
    ("boundary", "style"),
    [
        ("p p p", "metal"),
        ("p p p", "real"),
        ("p p f", "metal"),
        ("f p f", "real"),
        ("f f f", "real"),
    ],
)
def test_energy_forces_and_pressure_are_those_of_ase(boundary, style):
    atoms = alloy(boundary, seed=1)
    lmp = open_lammps(script(atoms, boundary, style))
    attach_potential(lmp, EMT(), elements=ELEMENTS)
    lmp.command("run 0")
    assert_as_in_ase(atoms, *state(lmp)[1], style)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_factory_s_calculator_equals_ase_after_some_steps(ranks):
    Path("model.py").write_text(FACTORY)
    atoms = alloy()
    text = f"{script(atoms)}{POTENTIAL_FIX}{FIX}fix move all nve\nrun 5\nvelocity all set 0 0 0\n"
    text += f"{DUMP.format(every=1, file='dump')}run 0\n{printed(f'pe {PRESSURES}')}"
    if ranks == 1:
        run(text, WITH_ELEMENTS)
    else:
        assert "warning" not in run_mpi(ranks, text, WITH_ELEMENTS)
    atoms.positions, forces = np.hsplit(frames("dump")[5], 2)
    energy, *pressure = np.loadtxt("printed.txt")
    assert_as_in_ase(atoms, energy, forces, pressure)


def test_the_calculator_follows_changes_of_the_cell_and_the_types():
    atoms = alloy()
    lmp = open_lammps(script(atoms))
    attach_potential(lmp, EMT(), elements=ELEMENTS)
    lmp.commands_string("run 0\nset atom 1 type 2\nchange_box all x scale 1.03 remap\nrun 0")
    atoms.symbols[0], atoms.cell[0, 0] = "Au", 1.03 * CELL[0, 0]
    atoms.positions, found = state(lmp)
    assert_as_in_ase(atoms, *found)


def changed_emt(**changes):
    """EMT with some of its results changed by these functions, or left out for None."""

    class Changed(EMT):
        implemented_properties = [
            name for name in EMT.implemented_properties if changes.get(name, True)
        ]

        def calculate(self, *arguments):
            super().calculate(*arguments)
            for name, change in changes.items():
                if change and name in self.results:
                    self.results[name] = change(self.results[name])

    return Changed()


class AlwaysPeriodic(LennardJones):
    def calculate(self, atoms, properties, changes):
        self.nl, periodic = None, atoms.copy()
        periodic.pbc = True
        super().calculate(periodic, properties, ["numbers"])


def outcome(calculator, commands="", boundary="p p p", head="", **keywords):
    # A barostat above the fix would begin by reading its virial, which LAMMPS leaves unset.
    fix = "fix potential all external pf/callback 1 1\n"
    lmp = open_lammps(head + script(alloy(boundary), boundary) + fix + commands)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            attach_potential(lmp, calculator, **{"elements": ELEMENTS} | keywords)
            lmp.command("run 0")
        except (InputError, RunError) as error:
            return f"error: {error}"
    return "\n".join(f"warning: {w.message}" for w in caught if "Metad" in w.category.__name__)


BAROSTAT = "fix move all nph iso 0 0 1 ptemp 300"


@pytest.mark.parametrize(
    ("changes", "commands", "message"),
    [
        ({}, BAROSTAT, "^$"),
        ({"energy": lambda energy: 2 * energy}, "", "^$"),  # the free energy is taken
        ({"free_energy": None}, "", "^$"),
        ({"stress": None}, "", "^warning: .*gives no stress, so the pressure is wrong"),
        ({"stress": None}, BAROSTAT, r"^error: .*gives no stress, so fix move \(nph\)"),
        ({"stress": lambda stress: stress / units.GPa}, BAROSTAT, "^error: .*stress differs"),
        ({"forces": None}, "", "^error: .*gives no forces"),
        ({"forces": np.negative}, "", "^error: .*forces differ"),
        ({"forces": np.ravel}, "", r"^error: .*shape \(8, 3\).*got \(24,\)"),
        ({"forces": lambda forces: forces * np.nan}, "", "^error: step 0: .*NaN"),
        ({"forces": lambda forces: 1 / 0}, "", r"^error: step 0: .*ZeroDiv.*calculators.py, line"),
    ],
)
def test_a_faulty_calculator_is_told_before_any_step(changes, commands, message):
    assert re.search(message, outcome(changed_emt(**changes), commands))


def test_a_molecule_needs_no_stress_and_must_not_see_images():
    assert outcome(changed_emt(stress=None), boundary="f f f") == ""
    options = {"sigma": 2.3, "epsilon": 0.1, "rc": 4, "smooth": True}
    assert outcome(LennardJones(**options), boundary="p p f") == ""
    assert "may see images" in outcome(AlwaysPeriodic(**options), boundary="p p f")


@pytest.mark.parametrize(
    ("keywords", "commands", "message"),
    [
        ({"elements": None}, "", "^error: .*needs 'elements'"),
        ({"elements": "Cu Au"}, "", "^error: .*expected a list.*found 'Cu Au'"),
        ({"elements": [29, 79]}, "", "^error: .*expected a list"),
        ({"elements": ["CU", "Au"]}, "", "^error: .*did you mean 'Cu'"),
        ({"elements": ["Cu"]}, "", "^error: .*expected 2, one for each.*found 1"),
        ({"elements": ["Au", "Cu"]}, "", "^error: .*type 1 is given as Au.*that of Cu"),
        ({"elements": ["Cu", "W"]}, "mass 2 183.84", "^error: .*No EMT-potential for W"),
        ({}, "mass 2 150", "^warning: .*type 2 is given as Au.*LAMMPS has 150$"),
        ({"energy_unit": "kcal/mol"}, "", "^warning: .*ASE calculators work in eV"),
    ],
)
def test_elements_and_units_are_checked(keywords, commands, message):
    assert re.search(message, outcome(EMT(), commands, **keywords))


@pytest.mark.parametrize(
    ("symbols", "masses", "expected"),
    [
        ("H O", [1, 16], "silent"),
        ("H H Li O", [2.014, 4, 7.016, 18], "silent"),
        ("H C N O", [3.024, 5.963, 11.991, 13.983], "silent"),  # N and O weigh as C and N do
        ("Ni Co", [58.69, 58.93], "silent"),
        ("Co Ni", [58.69, 58.93], "doubt"),
        ("H C", [5.04, 7.979], "doubt"),
        ("X C", [3, 12.011], "silent"),
        ("Si O", [1, 1], "doubt"),
        ("Si O", [12, 12], "doubt"),
        ("O H", [1, 16], "refusal"),
        ("H N", [1.008, 12.011], "refusal"),
        ("Ni", [63.5], "refusal"),
    ],
)
def test_masses_may_be_those_of_isotopes_but_not_of_other_elements(symbols, masses, expected):
    types, standard = np.arange(len(masses)) + 1, AsePotential.element_masses
    try:
        doubts = list(check_masses(symbols.split(), types, np.array(masses), standard))
    except InputError:
        assert expected == "refusal"
    else:
        assert expected == ("doubt" if doubts else "silent")


def test_a_refused_calculator_leaves_lammps_as_it_was():
    lmp = open_lammps(script(alloy(), style="lj").replace("remap yes", "remap yes units box"))
    with pytest.raises(InputError, match="expected units metal or real, found lj"):
        attach_potential(lmp, EMT(), elements=ELEMENTS)
    assert not lmp.has_id("fix", "potential")


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("raise KeyError('model')", r"build\(\) raised KeyError: 'model' \(model.py, line 3\)"),
        ("import no_such_model", r"ModuleNotFoundError: .*no_such_model.*line 3"),
        ("return (", r"model.py raised SyntaxError.*line 3"),
        ("EMT()", "returned nothing"),
        ("return EMT", r"write EMT\(\)"),
        ("return 'EMT'", "expected an ASE calculator, or a torch"),
        ("return EMT()", r"^error: config.toml: \[potential\]: .*needs 'elements'"),
        ("return lambda graph: 0", r"takes \(graph\)"),
        ("return lambda x, types, box: x[99]", r"step 0: .*IndexError.*\(model.py, line 3\)"),
        ("return lambda x, types, box: x.detach().sum()", "all forces would be zero"),
    ],
)
def test_a_faulty_factory_gets_a_short_message(body, message, capfd):
    Path("model.py").write_text(FACTORY.replace("return EMT()", body))
    text = f"{script(alloy())}{POTENTIAL_FIX}{FIX}run 1\n"
    assert re.search(message, refusal(capfd, text, CONFIG))


def test_an_attached_torch_module_keeps_its_own_errors():
    class Failing(torch.nn.Module):
        def forward(self, positions, types, box):
            raise LookupError

    lmp = open_lammps(script(alloy()))
    attach_potential(lmp, Failing())
    with pytest.raises(LookupError):
        lmp.command("run 0")


def test_only_python_models_of_ml_iap_ask_for_its_coupling(capfd):
    for line, expected in {
        "pair_style mliap unified model.pt 0": True,
        "pair_style hybrid/overlay zbl 4 4.8 mliap/kk model mliappy m.pt descriptor sna d": True,
        "pair_style mliap model linear m descriptor sna d": False,
        "print mliap unified": False,
    }.items():
        assert loads_python_model(Command(line, "")) == expected
    assert starts_kokkos(["-k", "on", "g", "1"])
    assert not starts_kokkos(["-kokkos", "off", "-var", "k", "on"])
    if "PYTHON" not in open_lammps("").installed_packages:
        text = f"{script(alloy())}pair_style mliap unified model.pt 0\n{FIX}run 1\n"
        assert "lacks PYTHON" in refusal(capfd, text, CONFIG.partition("[potential]")[0])


CHARGED = "set type 1 charge -0.5\nset type 2 charge 0.5\n"  # five and three atoms
SPY = """from ase.calculators.emt import EMT
class Spy(EMT):
    def calculate(self, atoms, *rest):
        super().calculate(atoms, *rest)
        extra = atoms.get_initial_charges() @ range(8) + 10 * atoms.info["spin"]
        self.results["free_energy"] = self.results["energy"] + extra
def build():
    return Spy()
"""


def charged_outcome(calculator, commands, **keywords):
    return outcome(calculator, commands, head="atom_style charge\n", **keywords)


@pytest.mark.parametrize(
    ("commands", "keywords", "info"),
    [
        ("", {}, {}),
        ("", {"charge": -2}, {"charge": -2}),
        ("", {"spin": 3}, {"charge": 0, "spin": 3, "spin_multiplicity": 3}),
        (CHARGED, {"spin": 2}, {"charge": -1, "spin": 2, "spin_multiplicity": 2}),
        ("set type 2 charge 0.6666", {"charge": 2.0}, {"charge": 2}),
    ],
)
def test_a_calculator_finds_charge_and_spin_wherever_it_looks(commands, keywords, info):
    calculator = EMT()
    assert charged_outcome(calculator, commands, **keywords) == ""
    assert calculator.atoms.info == info
    assert calculator.atoms.get_initial_charges().sum() == info.get("charge", 0)
    assert calculator.atoms.get_initial_magnetic_moments().sum() == info.get("spin", 1) - 1


@pytest.mark.parametrize(
    ("commands", "keywords", "own", "message"),
    [
        (CHARGED, {"charge": 1}, {}, "^error: .*charge is 1, but LAMMPS's charges add up to -1;"),
        (CHARGED, {"spin": 1}, {}, "^error: .*383 electrons, so expected an even spin"),
        (CHARGED, {}, {}, "^warning: .*383 electrons.*give spin"),
        (CHARGED, {"spin": 2}, {"charge": 0}, "^warning: .*its own charge = 0"),
        ("set type 2 charge 0.1", {}, {}, "^warning: .*no whole number, but to 0.30"),
        ("", {"spin": 0}, {}, "^error: .*multiplicity.*1 or more"),
        ("", {"spin": 385}, {}, "^error: .*at most 383"),
        ("", {"charge": 0.5}, {}, "^error: .*charge: expected a whole number"),
        ("", {"charge": 400}, {}, "^error: .*-18 electrons"),
        ("", {"spin": 3}, {"multiplicity": 1}, "^error: .*its own multiplicity = 1"),
    ],
)
def test_charges_and_spins_that_do_not_fit_are_told(commands, keywords, own, message):
    calculator = EMT()
    calculator.parameters.update(own)
    assert re.search(message, charged_outcome(calculator, commands, **keywords))


def test_a_torch_potential_is_said_to_get_no_charge():
    def well(positions, types, box):
        return positions.square().sum()

    assert "only an ASE calculator" in charged_outcome(well, "", elements=None, charge=-1)
    assert "not told of them" in charged_outcome(well, CHARGED, elements=None)


def test_each_atoms_charge_reaches_the_calculator_on_two_ranks():
    Path("model.py").write_text(SPY)
    atoms = alloy()
    text = f"atom_style charge\n{script(atoms)}{CHARGED}{POTENTIAL_FIX}{FIX}run 0\n{printed('pe')}"
    run_mpi(2, text, f"{WITH_ELEMENTS}charge = -1\nspin = 4\n")
    atoms.calc = EMT()
    extra = np.where(atoms.symbols == "Cu", -0.5, 0.5) @ np.arange(8) + 40
    assert np.loadtxt("printed.txt") == pytest.approx(atoms.get_potential_energy() + extra)
