"""Sample, reopen, reweight, report and read a structure: each library's part, once.

The argument is a file of pins, which must be the versions in use.
"""

import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import torch
from packaging.requirements import Requirement

from torch_ttmetad import ParallelBias, Sketch, TTMetadynamics, load, reweight, run_langevin
from torch_ttmetad.cli.main import main
from torch_ttmetad.models import TorsionChain

for pin in map(Requirement, Path(sys.argv[1]).read_text().split()):
    assert version(pin.name) in pin.specifier, (pin, version(pin.name))

torch.set_num_threads(1)
chain, start = TorsionChain(2), torch.ones(32, 2, dtype=torch.float64)
parallel, sketch = ParallelBias(blocks=[["x0"], ["x0", "x1"]]), Sketch(every=1000)
metad = TTMetadynamics(chain.variables(), 0.3, 0.1, 8, 1.0, parallel_bias=parallel, sketch=sketch)
last = run_langevin(metad, chain, start, "run", steps=3000, timestep=0.1, pace=25, stride=5)
torch.testing.assert_close(load("run").bias(last), metad.bias(last))
found, exact = reweight("run").pmf("x0").free_energy, chain.exact_pmf(0)
assert np.std((found - exact)[exact < 8]) < 0.5

peptide = Path(__file__).parent.parent / "examples/alanine_dipeptide/system.pdb"
assert main(["init", str(peptide), "--output", "config.toml"]) == 0
assert "[5, 7, 9, 11]" in Path("config.toml").read_text()
assert main(["report", "run"]) == 0
assert main(["compress", "run/HILLS", "--out", "compressed"]) == 0
assert load("compressed").n_hills == metad.n_hills
