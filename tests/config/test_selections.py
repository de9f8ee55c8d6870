"""Selections without a topology, against brute force and against LAMMPS's own groups."""

import random
from pathlib import Path

import numpy as np
import pytest
import torch
from systems import ALANINE, FIX, open_lammps, refusal, run, run_mpi

from torch_ttmetad import InputError, MetadynamicsWarning, load
from torch_ttmetad.chemistry.elements import element_of_mass
from torch_ttmetad.cli.main import main
from torch_ttmetad.config.reading import Config
from torch_ttmetad.config.selections import Selection
from torch_ttmetad.config.system import SystemAtoms
from torch_ttmetad.lammps_interface.c_api import LammpsApi
from torch_ttmetad.lammps_interface.system import system_atoms
from torch_ttmetad.run.processes import Processes
from torch_ttmetad.units import Units

REAL = Units("kcal/mol", "angstrom")
IDS = np.array([9, 1, 2, 3, 4, 6, 7, 8])
TYPES = np.array([3, 1, 2, 1, 2, 1, 2, 3])
SYSTEM = SystemAtoms(
    IDS,
    np.array([22.99, 35.45, 35.453])[TYPES - 1],
    types=TYPES,
    group={"top": [4, 6, 9], "empty": []}.get,
    type_labels=lambda: {"ion-2": 3},
)
HEAD = "temperature = 300\nmetadynamics = {height = 0.01, bias_factor = 5, pace = 5}\n"
STYLES = "pair_style lj/cut 4\npair_coeff * * 0.01 2.4\nfix move all nve\n"
# The sodiums are atoms 1 to 8, in two layers along z, and the chlorines 9 to 16.
SALT = """
units metal
lattice sc 4
region box block 0 2 0 2 0 2
create_box 2 box
create_atoms 1 box
lattice sc 4 origin 0.5 0.5 0.5
create_atoms 2 box
mass 1 22.99
mass 2 35.45
group gone type 1
region low block INF INF INF INF INF 3 units box
group low region low
group gone delete
velocity all create 300 1
"""


def cv(atoms, kind="gyration", more="", name="a"):
    keys = f'name = "{name}"\nkind = "{kind}"\natoms = {atoms}\nbounds = [0, 20]\nsigma = 0.5'
    return f"[[cv]]\n{keys}\n{more}\n"


def config(*tables, head=HEAD):
    Path("config.toml").write_text(head + "".join(tables))
    return Config("config.toml")


def ids_of(metad):
    return [(member.atom_indices + 1).tolist() for member in metad.cvs.members]


def test_random_expressions_match_sets():
    everything = set(IDS.tolist())
    terms = {
        "all": everything,
        "type 1": {1, 3, 6},
        "Type 2:3": {2, 4, 7, 8, 9},
        "type ion-2, 1": {1, 3, 6, 8, 9},
        "element CL": {2, 4, 7, 8, 9},
        "element Na Cl": everything,
        "id 3 : 7 9": {3, 4, 6, 7, 9},
        "id 1:9:2": {1, 3, 7, 9},
        "id 1-2 8 to 9": {1, 2, 8, 9},
        "group top empty": {4, 6, 9},
    }
    rng = random.Random(0)

    def expression(depth):
        if not depth:
            return rng.choice(list(terms.items()))
        (a, first), (b, second) = expression(depth - 1), expression(rng.randrange(depth))
        return rng.choice(
            [
                (f"({a} and {b})", first & second),
                (f"({a} or {b})", first | second),
                (f"(not {a} and {b})", second - first),
                (f"not {a}", everything - first),
            ]
        )

    for text, expected in [*terms.items(), *(expression(3) for _ in range(200))]:
        if expected:
            assert Selection(text).ids(SYSTEM) == sorted(expected), text
        else:
            with pytest.raises(InputError, match="matches no atom"):
                Selection(text).ids(SYSTEM)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (cv('"typ 1"'), "atoms: the selection 'typ 1' is not valid.*did you mean 'type'"),
        (cv('""'), "ends early"),
        (cv('"type"'), "a value after 'type'"),
        (cv('"type 0"'), "a number from 1"),
        (cv('"id 9:2"'), "rising range"),
        (cv('"element Xy"'), "element's symbol"),
        (cv('"(type 1"'), "closing parenthesis"),
        (cv('"type 1 id 2"'), "expected 'and' or 'or', found 'id'"),
        (cv('"type 1 or id 2 and id 3"'), "parentheses"),
        (cv(f'"{"not " * 2000}all"'), "nested"),
        (cv('["type 1", "type 1"]', "distance"), "the selection 'type 1' is repeated"),
        (cv('"all"').replace("0.5", '"1 eV"'), "not a unit of length"),
        (cv('"all"', "coordination"), "'r0' is missing"),
        (cv('"all"', "rmsd", 'reference = "none.pdb"'), "no such file"),
        (cv('"all"') + '[[wall]]\ncv = "b"\nkappa = 1\nupper = 1', "'b'"),
        (cv('"all"') + '[potential]\nelements = "Na"', "elements: expected a list"),
    ],
    ids=lambda value: value[:20] if "\n" not in value else "",
)
def test_mistakes_are_found_without_a_system(table, message):
    with pytest.raises(InputError, match=f"^config.toml: .*{message}"):
        config(table)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (cv('"type 1 4"'), "no atom is of type 4; the system has 1, 2, 3"),
        (cv('"not element K"'), "the system has Cl, Na"),
        (cv('"type ion2"'), "did you mean 'ion-2'"),
        (cv('"id 1:10"'), "no atom 10"),
        (cv('"id 1 5"'), "no atom 5"),
        (cv('"group tpo"'), "no group 'tpo'"),
        (cv('["type 1", 3]'), "atom 3 is repeated"),
        (cv('["type 1", 2, 4]', "angle").replace("20", "3"), "matches 3 atoms, expected 1"),
        (cv('"element Na"') + '[potential]\nelements = ["Na"]', "names 1 types"),
    ],
    ids=lambda value: value[:20] if "\n" not in value else "",
)
def test_mistakes_that_only_the_system_shows(table, message):
    read = config(table)
    with pytest.raises(InputError, match=f"^config.toml: CV 'a': atoms: .*{message}"):
        read.build(REAL, 0.002, SYSTEM)


def test_a_mass_names_an_element_only_beyond_doubt():
    from ase.data import atomic_masses, atomic_masses_legacy, chemical_symbols

    for table in (atomic_masses, atomic_masses_legacy):
        for number in [*range(1, 43), *range(44, 61), *range(62, 84)]:
            assert element_of_mass(table[number]) == chemical_symbols[number]
    assert [element_of_mass(m) for m in (1, 12, 16.0, 35.5, 63.55)] == ["H", "C", "O", "Cl", "Cu"]
    united, repartitioned = (13.019, 14.027, 14.03, 15.035, 16.043), (3.024, 4.032, 11.991, 13.983)
    for mass in (*united, *repartitioned, 2.014, 0.4, 0, 40, 59, 72):
        assert element_of_mass(mass) is None, mass


@pytest.mark.parametrize(
    ("masses", "labels", "elements", "expected"),
    [
        ([12.011, 14.027], {}, None, "mass of type 2, 14.027,"),
        ([1, 1], {}, None, "mass of type 1, 1,"),
        ([12.011, 14.027], {}, ["C", "C"], [1, 2]),
        ([12.011, 14.007], {}, ["N", "C"], [2]),
        ([12, 14], {"C": 2}, None, [1, 2]),
        ([1, 1], {"Cl": 1, "C": 2}, None, [2]),
        ([12.011, 9.995], {"Ca": 2}, None, "mass of type 2"),
        ([12.011, 12.011], {"Ca": 1, "Cs": 2}, None, [1, 2]),
    ],
)
def test_where_elements_come_from(masses, labels, elements, expected):
    both = np.array([1, 2])
    system = SystemAtoms(both, np.array(masses), types=both, type_labels=lambda: labels)
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            Selection("element C").ids(system, elements)
    else:
        assert Selection("element C").ids(system, elements) == expected


def test_an_engine_without_types_takes_them_from_the_elements_key():
    system = SystemAtoms(np.arange(1, 5), np.array([7, 16, 7, 18.0]), ["Li", "O", "Li", "O"])
    table = cv('"type 2"', more='weights = "mass"')
    metad = config(table, '[potential]\nelements = ["li", "O"]').build(REAL, 0.002, system)
    assert metad.cvs.members[0].group == {"atoms": [1, 3], "weights": [16, 18]}
    with pytest.raises(InputError, match="no atom types"):
        config(table).build(REAL, 0.002, system)


def test_a_topology_answers_first_and_the_system_the_rest():
    head = f'topology = "{ALANINE / "system.pdb"}"\n{HEAD}'
    texts = ['"all"', '"type N"', '"id 4:6"', '"type 1"', '["group top", "resname ALA and name N"]']
    tables = [cv(text, name=f"a{k}") for k, text in enumerate(texts)]
    found = ids_of(config(*tables, head=head).build(REAL, 0.002, SYSTEM))
    assert found == [list(range(1, 23)), [7, 17], [4, 5, 6], [1, 3, 6], [4, 6, 9, 7]]
    with pytest.warns(MetadynamicsWarning, match="types are not numbers"):
        assert len(config(cv('"not type 1"'), head=head).atoms()) == 22
    with pytest.warns(MetadynamicsWarning, match="has no step"):
        assert list(config(cv('"id 1:3:2"'), head=head).atoms()) == [1, 2, 3]


def test_a_reference_is_that_of_the_selected_atoms_as_the_file_was_at_the_start():
    points = np.random.default_rng(0).normal(size=(9, 3)).round(3)
    Path("a.xyz").write_text("9\n\n" + "".join(f"C {x} {y} {z}\n" for x, y, z in points))
    read = config(
        cv('"type 2 3"', "rmsd", 'reference = "a.xyz"'),
        cv('"type 1"', "rmsd", f"reference = {points[[0, 2, 5]].tolist()}", "b"),
    )
    Path("a.xyz").write_text("overwritten by the script")
    assert read.build(REAL, 0.002, SYSTEM).cvs(torch.tensor(points)).max() < 1e-5


def test_a_kind_that_insists_on_its_number_of_atoms_hides_no_mistake():
    Path("trio.py").write_text(
        "from torch_ttmetad import Gyration\n"
        "class Trio(Gyration):\n"
        "    kind = 'trio'\n"
        "    def __init__(self, name, atoms, bounds=None):\n"
        "        super().__init__(name, atoms, bounds)\n"
        "        assert len(self.atom_indices) == 3\n"
    )
    table = cv('"type 1"', "trio", 'code = "trio.py"')
    try:
        assert ids_of(config(table).build(REAL, 0.002, SYSTEM)) == [[1, 3, 6]]
        with pytest.raises(InputError, match="sigma"):
            config(table.replace("0.5", "-1"))
    finally:
        from torch_ttmetad.cvs.registry import KINDS

        KINDS.pop("trio", None)


def test_lammps_tells_its_labels_and_groups_and_is_left_as_it_was():
    lmp = open_lammps(SALT + STYLES + "write_data before.data")
    api = LammpsApi(lmp)

    def select(text):
        return Selection(text).ids(system_atoms(api, Processes()))

    with pytest.raises(InputError, match="no type has one"):
        select("type Na")
    lmp.command("write_data after.data")
    assert Path("after.data").read_text() == Path("before.data").read_text()
    lmp.commands_string("mass * 1.0\nlabelmap atom 1 Na 2 Cl\ngroup moving dynamic all region low")
    assert select("element Cl and group low") == select("type Cl and id 1:12") == [9, 10, 11, 12]
    assert len(select("group all")) == 16
    with pytest.raises(InputError, match="is dynamic"):
        select("group moving")
    lmp.close()


class Spread(torch.nn.Module):
    def forward(self, positions):
        return positions.var(1).sum(-1).sqrt()


TABLES = cv('"element Na"', "coordination", 'neighbours = "group low and type 2"\nr0 = 2') + cv(
    '["id 1", "group low and type 2"]', "distance", 'weights = "mass"', "b"
)
EXPECTED = [list(range(1, 13)), [1, 9, 10, 11, 12]]
OPEN_SALT = "boundary m m m\n" + SALT + STYLES


@pytest.mark.filterwarnings("ignore::torch_ttmetad.MetadynamicsWarning")
def test_a_run_resumes_and_is_weighed_and_exported_with_its_config(capfd):
    torch.jit.script(Spread()).save("spread.pt")
    text = HEAD + TABLES + cv('"type 2"', "torchscript", 'file = "spread.pt"', "c")
    dump = "dump all all custom 5 frames.dump id type x y z\n"
    run(f"{OPEN_SALT}{FIX}{dump}run 20\nwrite_restart a.restart\n", text)
    assert ids_of(load("run"))[:2] == EXPECTED
    assert main(["weights", "run", "frames.dump", "frames.dump", "--config", "config.toml"]) == 0
    first = capfd.readouterr().out.splitlines()[1].split()
    assert float(first[4]) == pytest.approx(np.sqrt(3 * 4 * 8 / 7), abs=1e-5)
    assert main(["export", "run", "--output", "bias.pt", "--config", "config.toml"]) == 0
    again = f"read_restart a.restart\n{STYLES}{FIX}run 10\n"
    changed = again.replace(FIX, "group low id 16\n" + FIX)
    assert "cannot resume" in refusal(capfd, changed, text, "--resume")
    run(again, text, "--resume")
    assert np.loadtxt("run/COLVAR")[-1, 0] == pytest.approx(0.03)


def test_two_ranks_select_the_same_atoms():
    run_mpi(2, f"{OPEN_SALT}mass * 1.0\nlabelmap atom 1 Na 2 Cl\n{FIX}run 0\n", HEAD + TABLES)
    assert ids_of(load("run")) == EXPECTED


def test_advice_on_elements_suits_the_engine():
    ids, water = np.arange(1, 5), np.array([15.999, 1.008, 1.008, 0])
    with pytest.raises(InputError, match=r"MetadynamicsForce\(system, config, topology\)$"):
        Selection("element O").ids(SystemAtoms(ids, water))
    with pytest.raises(InputError, match="labelmap"):
        Selection("element O").ids(SystemAtoms(ids, water, types=ids))
    assert Selection("element O").ids(SystemAtoms(ids, water, ["O", "H", "H", ""])) == [1]
