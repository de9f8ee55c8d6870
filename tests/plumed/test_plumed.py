"""PLUMED's hills in, and ours out."""

import gzip
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import gaussian_sum, table
from systems import CONFIG, FIX, START, refusal, run

from torch_ttmetad import load
from torch_ttmetad.cli.main import main

HEADER = """#! FIELDS time phi d.x sigma_phi sigma_d.x height biasf
#! SET multivariate false
#! SET kerneltype stretched-gaussian
#! SET min_phi -pi
#! SET max_phi pi
"""
RNG = np.random.default_rng(0)
CENTRES = np.column_stack([RNG.uniform(-3.1, 3.1, 300), RNG.normal(0.6, 0.05, 300)])
SIGMA = RNG.uniform([0.15, 0.02], [0.4, 0.04], (300, 2))
HEIGHTS = RNG.uniform(0.2, 1, 300)
ROWS = [
    f"{k} {c[0]} {c[1]} {s[0]} {s[1]} {h * 5 / 4} 5\n"
    for k, (c, s, h) in enumerate(zip(CENTRES, SIGMA, HEIGHTS, strict=True))
]
CLEAN = HEADER + "".join(ROWS)


def exact(points):
    return gaussian_sum(points, CENTRES, SIGMA, HEIGHTS, [2 * math.pi, 1e9])


def assert_is_the_sum(folder="run"):
    points = CENTRES + [0.1, 0.01]  # noqa: RUF005
    np.testing.assert_allclose(load(folder).bias(torch.tensor(points)), exact(points), atol=5e-3)


def test_walkers_restarts_gzip_unequal_widths_and_a_bounded_cv(capfd):
    Path("HILLS.0").write_text(HEADER + "".join(ROWS[:90]) + HEADER + "".join(ROWS[90:200]))
    swapped = (
        "#! FIELDS time d.x phi sigma_d.x sigma_phi height biasf clock\n" + HEADER.split("\n", 1)[1]
    )
    for row in ROWS[200:]:
        swapped += " ".join(row.split()[k] for k in (0, 2, 1, 4, 3, 5, 6)) + " 1734567890\n"
    Path("HILLS 1.gz").write_bytes(gzip.compress((swapped + "300 0.6 1.").encode()))
    assert main(["compress", "HILLS.0", "HILLS 1.gz", "--out", "run"]) == 0
    assert_is_the_sum()
    messages = capfd.readouterr().err
    assert "compressed 300 hills" in messages
    assert messages.count("HILLS 1.gz:106: the last line has no line end") == 1


@pytest.mark.parametrize(
    "data",
    [
        b"\xef\xbb\xbf" + CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.encode("utf-16"),
        CLEAN.replace(" ", "\t").replace("\n", "\n\n# caf\xe9\n").encode("latin-1"),
    ],
)
def test_files_as_people_save_them(data):
    Path("HILLS").write_bytes(data)
    assert main(["compress", "HILLS", "--out", "run", "--bounds", "d.x=0.3:0.9"]) == 0
    assert_is_the_sum()
    assert load("run").cvs.axes[1].upper == 0.9


def test_the_reported_error_is_the_real_one(capfd):
    Path("HILLS").write_text(CLEAN)
    assert main(["compress", "HILLS", "--out", "run", "--max-rank", "3"]) == 0
    assert "--max-rank" in capfd.readouterr().err
    metad = load("run")
    errors = metad.bias(torch.tensor(CENTRES)).numpy() - exact(CENTRES)
    assert metad.compressions[0].rms_error == pytest.approx(np.sqrt((errors**2).mean()), rel=0.1)


def test_the_folder_gives_the_free_energy_of_its_bias(capfd):
    Path("HILLS").write_text(CLEAN)
    assert main(["compress", "HILLS", "--out", "run", "--bounds", "d.x=0.3:0.9"]) == 0
    assert (
        main(["pmf", "run", "--cv", "d.x", "--cv", "phi", "--bins", "200", "--plot", "map.png"])
        == 0
    )
    d, phi, found, _ = np.loadtxt(capfd.readouterr().out.splitlines())[::37].T
    expected = -exact(np.column_stack([phi, d])) * 5 / 4 / 2.4943
    assert np.ptp(found - expected) < 0.01
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (CLEAN.replace("multivariate false", "multivariate true"), [], "multivariate hills"),
        (CLEAN.replace("min_phi", "min\0phi"), [], "HILLS:4: expected text, found NUL"),
        (HEADER, [], "found only a header"),
        ("".join(ROWS), [], "HILLS:1: expected '#! FIELDS"),
        ("#! FIELDS time phi bias\n0 1 2\n", [], "expected the FIELDS of a HILLS file"),
        (HEADER + ROWS[0] + "1 0.2\n" + ROWS[1], [], "HILLS:7: expected 7 finite numbers"),
        (HEADER + ROWS[0].replace(".", ","), [], "HILLS:6: expected 7 finite numbers"),
        (HEADER + "1 0 1 0.1 0.1 nan 5\n", [], "HILLS:6"),
        (HEADER + "1 0 1 1e-7 0.1 1 5\n", [], "the limit is 1025"),
        (CLEAN + CLEAN.replace("phi", "psi"), [], "expected hills along ['phi', 'd.x']"),
        (CLEAN, ["--bounds", "d.x=0.6:0.9"], "to hold its hills"),
        (CLEAN, ["--bounds", "dx=0:1"], "did you mean 'd.x'"),
        (CLEAN, ["--bounds", "d.x"], "NAME=LOW:HIGH"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_bad_hills_are_refused(capfd, text, flags, message):
    Path("HILLS").write_text(text)
    assert main(["compress", "HILLS", "--out", "run", *flags]) == 1
    assert message in capfd.readouterr().err
    assert not Path("run").exists()


def test_a_lammps_run_goes_on_from_plumeds_hills_in_its_own_units(capfd):
    Path("HILLS").write_text(CLEAN)
    assert main(["compress", "HILLS", "--out", "plumed"]) == 0
    script = f"{START}{FIX}run 9\n"
    assert "expected a bias along ['phi', 'psi']" in refusal(
        capfd, script, CONFIG, "--start-from", "plumed"
    )
    distance = 'name = "d.x"\nkind = "distance"\natoms = [1, 19]\nbounds = [4, 8.5]\nsigma = 0.2'
    config = CONFIG.replace(
        'name = "psi"\nkind = "dihedral"\natoms = [7, 9, 11, 17]\nsigma = 0.25', distance
    )
    run(script, config.replace("0.25", "0.15") + "[output]\nstride = 1\n", "--start-from", "plumed")
    colvar = table("run/COLVAR")
    expected = exact(np.column_stack([colvar["phi"], colvar["d.x"]]))
    assert expected.min() > 1
    np.testing.assert_allclose(colvar["ttmetad.bias"], expected, atol=5e-3)
    found = 4.184 * load("run").bias(torch.tensor(CENTRES * [1, 10]))
    np.testing.assert_allclose(found, exact(CENTRES), atol=0.02)


@pytest.mark.parametrize("factor", ["8", "inf"])
def test_our_hills_compress_to_our_bias_and_load_in_metadynminer(factor):
    import metadynminer

    run(f"{START}{FIX}run 200\n", CONFIG.replace("bias_factor = 8", f"bias_factor = {factor}"))
    assert main(["compress", "run/HILLS", "--out", "again"]) == 0
    hills = metadynminer.Hills("run/HILLS", periodic=[True, True])
    assert (hills.cvs, hills.cv1_name, len(hills.heights)) == (2, "phi", 20)
    assert table("run/HILLS")["biasf"][0] == (8 if factor == "8" else -1)
    points = torch.tensor(np.column_stack([hills.cv1, hills.cv2]))
    np.testing.assert_allclose(
        load("again").bias(points), 4.184 * load("run").bias(points), rtol=2e-3
    )


def test_files_longer_than_a_batch_give_the_same_sum(monkeypatch):
    monkeypatch.setattr("torch_ttmetad.plumed.survey._BATCH", 100)
    monkeypatch.setattr("torch_ttmetad.plumed.survey._MOST_ROWS", 100)
    for k in range(5):
        Path(f"HILLS.{k}").write_text(HEADER + "".join(ROWS[k::5]))
    assert main(["compress", *(f"HILLS.{k}" for k in range(5)), "--out", "run"]) == 0
    assert_is_the_sum()


@pytest.mark.parametrize(
    ("text", "copies", "message"),
    [
        (CLEAN, 2, "named twice"),
        (CLEAN.replace("stretched-gaussian", "triangular"), 1, "expected Gaussian hills"),
        (CLEAN.replace("max_phi pi", "max_phi tau"), 1, "SET max_phi: expected a number"),
        (CLEAN[:-9] + CLEAN, 1, "a restart's header follows a cut line"),
        ("# only a comment\n", 1, "expected a HILLS file"),
    ],
    ids=range(5),
)
def test_hills_that_would_be_misread_are_refused(capfd, text, copies, message):
    Path("HILLS").write_text(text)
    assert main(["compress", *["HILLS"] * copies, "--out", "run"]) == 1
    assert message in capfd.readouterr().err
    assert not Path("run").exists()
