"""Configs as people type them, selections, and `ttmetad init`."""

import math
import shutil
import tomllib
from pathlib import Path

import pytest
import torch
from helpers import EXAMPLES
from systems import ALANINE, CONFIG

from torch_ttmetad import InputError
from torch_ttmetad.cli.main import main
from torch_ttmetad.config.cv_tables import unit_masses
from torch_ttmetad.config.reading import Config
from torch_ttmetad.io.topology import open_universe
from torch_ttmetad.store.settings import describe_metadynamics, differences
from torch_ttmetad.units import Units

TOPOLOGY = f'topology = "{ALANINE / "system.pdb"}"\n'


def build(text, encoding="utf-8"):
    Path("config.toml").write_bytes(text.encode(encoding))
    return Config("config.toml").build(Units("kcal/mol", "angstrom"), 0.002, unit_masses)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CONFIG.replace("\n", "\r\n"), "utf-8-sig"),
        (CONFIG.replace("\n", "\r"), "utf-8"),
        (CONFIG, "utf-16"),
        (CONFIG.replace(" = ", "\t=\t").replace("\n", "  # \xc5ngstr\xf6m\n\n"), "latin-1"),
        (CONFIG.replace("dihedral", "Dihedral ").replace("kJ/mol", "KJ / Mol"), "utf-8"),
        (CONFIG.replace("0.25", f'"{math.degrees(0.25)} DEG"').replace("300", '"300 K"'), "utf-8"),
        (CONFIG.replace("0.25", '"0.25rad"').replace('"1 kJ/mol"', repr(1 / 4.184)), "utf-8"),
        (
            TOPOLOGY + CONFIG.replace("[5, 7, 9,", '["resname ACE and name C", 7, "name CA",'),
            "utf-8",
        ),
    ],
    ids=range(8),
)
def test_the_same_result_as_a_clean_file(text, encoding):
    found, clean = (describe_metadynamics(build(*case)) for case in ((text, encoding), (CONFIG,)))
    assert list(differences(clean, found)) == []
    assert clean["height"] == pytest.approx(0.239006, rel=1e-5)
    assert [site["atoms"] for site in found["cvs"][0]["atoms"]] == [[4], [6], [8], [10]]


def test_every_kind_with_units_selections_and_a_reference_file():
    Path("my files").mkdir()
    text = "\ufeff" + "".join(
        line + "\r\n"
        for line in (ALANINE / "system.pdb").read_text().splitlines()
        if "ATM " in line or "ATOM" in line
    )
    Path("my files/a.pdb").write_text(text, newline="")
    metad = build("""
temperature = 300
topology = "my files/a.pdb"
metadynamics = {height = "0.01 eV", bias_factor = inf, pace = 5}
wall = [{cv = "d", upper = "0.9 nm", kappa = "4.184 kJ/mol"}]
cv = [
  {name = "d", kind = "distance", atoms = ["resname ACE", 19], bounds = [0, "1nm"], sigma = ".2A"},
  {name = "a", kind = "angle", atoms = [5, [7, 8], 9], bounds = ["90 deg", "pi"], sigma = 0.1},
  {name = "r", kind = "RMSD", atoms = "not name H*", reference = "my files/a.pdb", bias = false},
  {name = "g", kind = "gyration", atoms = "all", weights = "mass", bias = false},
  {name = "z", kind = "position", atoms = [1, 2], component = "Z", bias = false},
  {name = "c", kind = "coordination", atoms = "name O", neighbours = [8, 18], r0 = 2, bias = false},
]
""")
    assert metad.height == pytest.approx(0.230605, rel=1e-5)
    assert [(a.lower, a.upper) for a in metad.cvs.axes] == [(0, 10), (math.pi / 2, math.pi)]
    assert (metad.walls.settings[0].upper, metad.walls.settings[0].kappa) == pytest.approx((9, 1))
    assert metad.cvs.members[0].sites[0]["atoms"] == [0, 1, 2, 3, 4, 5]
    positions = torch.tensor(open_universe(ALANINE / "system.pdb").atoms.positions).double()
    assert metad.logged(positions)[0] < 1e-5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CONFIG.replace("temperature", "Temperature"), "did you mean 'temperature'"),
        (CONFIG.replace("temperature = 300", ""), "the key 'temperature' is missing"),
        (CONFIG.replace("[sketch]", "[skecth]"), "did you mean 'sketch'"),
        (CONFIG.replace("sigma", "sgima"), "did you mean 'sigma'"),
        (CONFIG.replace("dihedral", "dihedal"), "CV 'phi': unknown kind 'dihedal'; did you mean"),
        (CONFIG.replace("sigma = 0.25", "sigma = 0.25\nr0 = 1"), "CV 'phi': unknown key 'r0'"),
        (CONFIG.replace("0.25", '"0,25"'), "decimal point"),
        (CONFIG.replace("0.25", '"1 nm"'), "CV 'phi': sigma: 'nm' is not a unit of angle"),
        (CONFIG.replace("0.25", "true"), "expected a number, found True"),
        (CONFIG.replace("kJ/mol", "kJ/mole"), "did you mean 'kJ/mol'"),
        (CONFIG.replace("300", '"27 C"'), "in K"),
        (CONFIG.replace("[5, 7", "[0, 7"), "they start at 1"),
        (CONFIG.replace("[5, 7", '["name C", 7'), "needs the key 'topology'"),
        (TOPOLOGY + CONFIG.replace("[5, 7", '["name C", 7'), "matches 3 atoms, expected 1"),
        (TOPOLOGY + CONFIG.replace("[5, 7", '["name Q", 7'), "matches no atom"),
        (TOPOLOGY + CONFIG.replace("[5, 7", '["nmae C", 7'), "is not valid"),
        (CONFIG.replace('"phi"', "12"), "expected text"),
        (CONFIG.replace("pace = 10", "pace = 0.5"), "pace: expected a whole number"),
        (CONFIG.replace("every = 7", "max_rank = 100000"), "the limit is 512"),
        (CONFIG.replace("every = 7", 'method = "papre"'), "did you mean 'paper'"),
        (CONFIG.replace("pace = 10", "pace 10"), "not valid TOML.*line 16"),
        ('temperature = 1\n[cv]\nname = "a"', "double brackets"),
    ],
    ids=lambda value: value[:30] if "\n" not in value else "",
)
def test_a_mistake_names_the_file_and_the_cause(text, message):
    with pytest.raises(InputError, match=f"^config.toml: .*{message}"):
        build(text)


@pytest.mark.parametrize("system", ["alanine_dipeptide", "trialanine", "ditryptophan", "aib9"])
def test_init_finds_the_dihedrals_of_the_examples(system, capfd):
    shutil.copy(EXAMPLES / system / "system.pdb", "my peptide.pdb")
    assert main(["init", "my peptide.pdb", "--side-chains", "--output", "new.toml"]) == 0
    found, expected = (
        [cv["atoms"] for cv in tomllib.loads(path.read_text())["cv"]]
        for path in (Path("new.toml"), EXAMPLES / system / "config.toml")
    )
    assert (found[2:-2] if system == "aib9" else found) == expected
    blocks = build(Path("new.toml").read_text()).parallel_bias.blocks
    assert len(blocks) == math.comb(len(found), 2)
    assert main(["init", "my peptide.pdb", "--output", "new.toml"]) == 1
    assert main(["init", "my peptide.pdb"]) == 0
    assert "chi" not in capfd.readouterr().out


def test_init_needs_atom_names_or_bonds(capfd):
    Path("argon.xyz").write_text("1\n\nAr 0 0 0\n")
    assert main(["init", "argon.xyz"]) == 1
    assert "expected a peptide with atoms named" in capfd.readouterr().err


def test_a_name_in_a_legacy_encoding_is_refused_and_one_in_utf8_is_kept():
    text = CONFIG.replace('"phi"', '"\xe5"')
    assert build(text).cvs.names[0] == "\xe5"
    with pytest.raises(InputError, match="save the file as UTF-8"):
        build(text, "latin-1")
