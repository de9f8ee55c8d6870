"""The manual, held to the code."""

import re
import runpy
import shlex
from pathlib import Path

import pytest
import torch
from helpers import ROOT

import torch_ttmetad
from torch_ttmetad import limits, schema
from torch_ttmetad.cli.parser import build_parser
from torch_ttmetad.config import cv_tables as config_cvs
from torch_ttmetad.config import reading as config
from torch_ttmetad.config import selections
from torch_ttmetad.units import Units

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
REFERENCE = (ROOT / "docs/config.md").read_text()


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def first_column(heading):
    section = REFERENCE.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    cells = [line.split("|")[1] for line in section.splitlines() if line.startswith("| `")]
    return {key for cell in cells for key in re.findall(r"`(\w+)`", cell)}


def test_the_config_reference_lists_exactly_the_keys_that_are_read():
    for name, section in schema.TABLES.items():
        assert first_column(f"`[{name}]`") == set(section.keys)
    assert first_column("`[[wall]]`") == set(schema.WALL.keys)
    assert first_column("Top level") == set(config.TOP_KEYS) - {"cv", "wall", *schema.TABLES}
    own_keys = {key for _, keys in config_cvs.KIND_KEYS.values() for key in keys}
    assert first_column("`[[cv]]`") == {*config_cvs.COMMON_KEYS, *own_keys}
    assert first_column("Kinds of CV") == set(config_cvs.KIND_KEYS)


def test_the_config_references_tables_are_the_schemas():
    updated = runpy.run_path(str(ROOT / "docs/site/config_tables.py"))["updated"]
    assert updated(REFERENCE) == REFERENCE
    assert updated(REFERENCE.replace("| 500 |", "| 400 |")) == REFERENCE


def test_the_config_references_example_is_valid():
    Path("config.toml").write_text(blocks(REFERENCE, "toml")[0])
    assert config.Config("config.toml").pace == 500


LIMIT_ROWS = {
    "MAX_CVS": "biased CVs",
    "MAX_BASIS_SIZE": "basis functions",
    "MAX_RANK": "a train's `max_rank`",
    "MAX_TRAIN_ENTRIES": "coefficients",
    "MAX_PENDING_HILLS": "hills between compressions",
    "MAX_COORDINATION_PAIRS": "pairs in a coordination number without a `cutoff`",
    "MAX_NEIGHBOUR_PAIRS": "pairs within a `cutoff`",
    "MAX_FORMULA_LENGTH": "characters in a formula",
    "MAX_FORMULA_DEPTH": "depth of a formula or a selection",
    "MAX_PMF_BINS": "bins",
    "MAX_BLOCKS": "blocks",
    "MAX_WALKERS": "walkers",
}


def test_each_limit_stands_in_its_own_row():
    section = REFERENCE.split("\n## Limits\n")[1].split("\n## ")[0]
    rows = re.findall(r"^\| (.+) \| (.+) \|$", section, re.MULTILINE)[1:]
    stated = {
        name: [value for what, value in rows if what.startswith(start)]
        for name, start in LIMIT_ROWS.items()
    }
    in_code = {name: [f"{value:,}"] for name, value in vars(limits).items() if name[:4] == "MAX_"}
    assert stated == in_code
    assert len(rows) == len(in_code)
    assert stated["MAX_FORMULA_DEPTH"] == [str(selections._DEEPEST)]


def test_the_python_page_names_the_whole_public_surface():
    text = (ROOT / "docs/python.md").read_text()
    assert [name for name in torch_ttmetad.__all__ if not re.search(rf"`{name}\b", text)] == []


@pytest.mark.filterwarnings("ignore::torch_ttmetad.MetadynamicsWarning")
def test_the_python_page_runs():
    scope = {}
    for block in blocks((ROOT / "docs/python.md").read_text(), "python"):
        exec(block, scope)
    assert scope["forces"].shape == scope["positions"].shape


def anchors(page):
    """Those that GitHub gives the headings."""
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    headings = re.findall(r"^#+ (.+)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@each_page
def test_commands_parse_and_links_lead_somewhere(page):
    text = page.read_text()
    for block in blocks(text, "sh"):
        for command in re.findall(r"\bttmetad ([^&#>\n]+)", block.replace("\\\n", " ")):
            assert build_parser().parse_args(shlex.split(command.partition(" -- ")[0])).command
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_the_recipes_give_a_restraint_and_a_path():
    wall, path = blocks((ROOT / "docs/cvs.md").read_text().partition("## Two recipes")[2], "toml")[
        :2
    ]
    logged = '[[cv]]\nname = "{}"\nkind = "{}"\natoms = {}\nbias = false\n'
    text = "temperature = 300\n[metadynamics]\nheight = 1\nbias_factor = 8\n" + wall + path
    for k in (1, 2, 3):
        text += logged.format(f"r{k}", "rmsd", [1, 2, 3])
        text += f"reference = [[0, 0, 0], [{2 * k}, 0, 0], [{k}, 1, 0]]\n"
    Path("config.toml").write_text(text + logged.format("d1", "distance", [1, 2]))
    units = Units("kcal/mol", "angstrom")
    metad = config.Config("config.toml").build(units, units.boltzmann(), lambda _: [1, 1, 1])
    positions = torch.tensor([[[0, 0, 0], [0, 2 * k, 0], [0, k, 1]] for k in (1, 2, 3)]).double()
    assert metad.cvs(positions)[:, 0].tolist() == pytest.approx([1.18, 2, 2.82], abs=0.01)
    assert metad(positions).tolist() == pytest.approx([10 * (d - 1.5) ** 2 for d in (2, 4, 6)])
