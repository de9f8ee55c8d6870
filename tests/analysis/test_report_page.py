"""The report of a run with many CVs, as a browser shows it."""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
import torch

from torch_ttmetad import Dihedral, ParallelBias, TTMetadynamics, reweight, run_langevin
from torch_ttmetad.analysis.report import page
from torch_ttmetad.analysis.report.figures import map_pairs
from torch_ttmetad.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::torch_ttmetad.MetadynamicsWarning")
PROBE = """<script>onload = () => {
  const open = () => [...document.querySelectorAll("details[open] h2")].map(h => h.textContent);
  const seen = {height: document.body.scrollHeight, open: open()};
  seen.fits = document.documentElement.scrollWidth <= innerWidth;
  seen.drawn = [...document.images].every(image => image.naturalWidth > 0);
  seen.linked = [...document.links].every(link => document.querySelector(link.hash));
  document.querySelector('a[href="#maps"]').click();
  setTimeout(() => { document.body.textContent = JSON.stringify({...seen, later: open()}) }, 100);
}</script>"""


def backbone(out, names):
    """The torsions psi, phi, psi, ... of a chain of atoms N, CA, C, N, ..."""
    firsts = [k for k in range(2 * len(names)) if k % 3 != 1]
    cvs = [Dihedral(name, range(k, k + 4)) for name, k in zip(names, firsts, strict=False)]
    metad = TTMetadynamics(cvs, 0.4, 0.0, 8, 1.0, parallel_bias=ParallelBias(height=0.1))
    start = 2 * torch.randn(4, 2 * len(names) + 4, 3, generator=torch.Generator().manual_seed(0))
    options = {"steps": 60, "timestep": 0.02, "pace": 20, "stride": 2}
    run_langevin(metad, lambda x: 5 * ((x - start) ** 2).sum((1, 2)), start, out, **options)
    return reweight(out)


@pytest.mark.parametrize("names", ["psi1 phi2 psi2 phi3 psi3 phi4", "a b c d e f"])
def test_maps_pair_the_torsions_of_one_residue(names):
    names = names.split()
    pairs = map_pairs(backbone("run", names)._run, names)
    assert pairs == [(names[1], names[2]), (names[3], names[4]), (names[0], names[5])]


def test_the_page_is_short_until_a_link_unfolds_it(monkeypatch):
    monkeypatch.setattr(page, "_MOST_MAPS", 2)
    ensemble = backbone("run", ["psi1", "phi2", "psi2", "phi3", "psi3", "phi4"])
    assert any(text.endswith(" and 2 more") for text in ensemble.warnings())
    assert main(["report", "run"]) == 0
    html = Path("run/report.html").read_text()
    assert "1 of 3 are left out" in html
    assert "[multithermal]" in html

    if not shutil.which("chromium") and not os.environ.get("TTMETAD_SKIP_NOTHING"):
        pytest.skip("needs chromium")
    Path("probed.html").write_text(html + PROBE)
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={Path.cwd()}/profile"]
    flags += ["--window-size=1200,800", "--virtual-time-budget=5000", "--dump-dom"]
    command = ["chromium", *flags, Path("probed.html").absolute().as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    seen = json.loads(re.search("<body>(.*?)</body>", shown, re.DOTALL)[1])
    assert seen.pop("height") < 2200
    leading = ["States", "Worst CVs"]
    assert seen == {
        "open": leading,
        "later": [*leading, "Maps"],
        "fits": True,
        "drawn": True,
        "linked": True,
    }
