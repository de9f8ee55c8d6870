"""Quantities as people type them."""

import math
import warnings
from pathlib import Path

import pytest

from torch_ttmetad import InputError, MetadynamicsWarning
from torch_ttmetad.cli.parser import build_parser
from torch_ttmetad.cli.ranges import named_values
from torch_ttmetad.config.cv_tables import unit_masses
from torch_ttmetad.config.reading import Config
from torch_ttmetad.units import Units, read_quantity

REAL = Units("kcal/mol", "angstrom")


@pytest.mark.parametrize(
    ("text", "quantity", "expected"),
    [
        ("\u201390°", "angle", -math.pi / 2),
        ("\u2212 90\u00a0Degrees", "angle", -math.pi / 2),
        ("-2pi/3", "angle", -2 * math.pi / 3),
        ("0.5*π rad", "angle", math.pi / 2),
        ("1e\u22121nm", "length", 1),
        ("2 \u212b", "length", 2),
        ("1 nm³", "volume", 1000),
        ("2 A**3", "volume", 2),
        ("4.184 kJ mol⁻¹", "energy", 1),
        ("4.184 KJ / mol", "energy", 1),
        ("300K", "temperature", 300),
        ("-inf", "length", -math.inf),
    ],
)
def test_a_quantity(text, quantity, expected):
    assert read_quantity(text, quantity, REAL) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text", ["", "nm", "1,5", "1 nm^2", "1 /nm", "2 nm 3", "1 000 nm", "nan", "10²"]
)
def test_what_is_no_length(text):
    with pytest.raises(InputError):
        read_quantity(text, "length", REAL)


def wall(kind, kappa, place=1):
    atoms = {"distance": "atoms = [1, 2]", "angle": "atoms = [1, 2, 3]", "volume": ""}[kind]
    Path("c.toml").write_text(
        f'temperature = 300\n[[cv]]\nname = "s"\nkind = "{kind}"\n{atoms}\nbounds = [1, 3]\n'
        f'sigma = 0.1\n[[wall]]\ncv = "s"\nupper = {place}\nkappa = "{kappa}"\n'
        "[metadynamics]\nheight = 1\nbias_factor = 5\n"
    )
    return Config("c.toml").build(REAL, REAL.boltzmann(), unit_masses).walls.settings[0]


@pytest.mark.parametrize(
    ("kind", "kappa", "expected"),
    [
        ("distance", "418.4 kJ/mol/nm^2", 1),
        ("distance", "418.4 kJ/(mol nm2)", 1),
        ("distance", "418.4 kJ·mol⁻¹·nm⁻²", 1),
        ("distance", "3 kcal/mol/Å²", 3),
        ("distance", "3 kcal/mol/A**2", 3),
        ("distance", "418.4 kJ/mol", 100),
        ("angle", "2 kcal/mol/rad^2", 2),
        ("angle", "1 kcal/mol/deg^2", math.degrees(1) ** 2),
        ("volume", "1e6 kcal/mol/nm^6", 1),
        ("volume", "1e6 kcal/mol/(nm^3)^2", 1),
    ],
)
def test_a_walls_kappa(kind, kappa, expected):
    with warnings.catch_warnings(action="error", category=MetadynamicsWarning):
        assert wall(kind, kappa).kappa == pytest.approx(expected)


def test_a_wall_in_doubtful_units_is_questioned():
    for kappa in ("1 kJ/mol/nm", "1 kJ/mol/rad^2", "1 kJ/nm^2"):
        with pytest.raises(InputError, match="kappa: expected an energy per square of the CV's le"):
            wall("distance", kappa)
    with pytest.warns(MetadynamicsWarning, match="per square angstrom, although .* in nm"):
        wall("distance", "150 kJ/mol", '"0.25 nm"')
    with pytest.warns(MetadynamicsWarning, match="upper: 120 is read in radians"):
        wall("angle", "1 eV", 120)


def test_flags_take_units_and_several_cvs():
    words = ["compress", "HILLS", "--out", "run", "--temperature", "350 K"]
    assert build_parser().parse_args(words).temperature == 350
    found = named_values(["a,b=0,1,c=2:3nm", "d=e=4:5"], "--from", "NAME=LOW:HIGH")
    assert found == {"a,b": ["0", "1"], "c": ["2", "3nm"], "d=e": ["4", "5"]}
