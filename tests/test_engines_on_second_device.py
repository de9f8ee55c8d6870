"""Each term and each engine on a second device, also as torch's default, against the CPU."""

import contextlib
import warnings

import numpy as np
import pytest
import torch
from helpers import table
from second_device import DEVICE, counting, in_subprocess
from test_engine_contract import Lammps
from two_atoms import EDGE, KT, MASS, SEPARATION, START, TIMESTEP, Ase, OpenMM, TorchSim

from torch_ttmetad import (
    Distance,
    ParallelBias,
    Position,
    Sketch,
    TorchCV,
    TTMetadynamics,
    Wall,
    load,
    run_langevin,
)
from torch_ttmetad.ladder import Multithermal

PLACE = [SEPARATION - 0.2, 1.1, 2.1]
TERMS = {  # one for each engine, in their order
    "trains": {"parallel_bias": ParallelBias(blocks=[["d", "x", "y"], ["x"]])},
    "torch": {"height": 0.05},
    "joint": {"height": 0.05},
    "ladder": {"height": 0.05, "multithermal": Multithermal(max_kT=3 * KT)},
    "blocks": {"parallel_bias": ParallelBias(blocks="pairs")},
    "none": {},
    "walls": {"walls": [Wall("d", kappa=1.0, upper=2.9)]},
}


def bias(term, device):
    cvs = [Distance("d", (0, 1), (1, 5)), *(Position(k, 0, k, (0, 4)) for k in "xy")]
    if term == "torch":
        cvs[0] = TorchCV("d", lambda x: x.diff(dim=1).norm(dim=(1, 2)), (1, 5), atoms=[0, 1])
    options = {"kT": KT, "energy_unit": "eV", "length_unit": "angstrom"} | TERMS[term]
    if term in ("walls", "none"):
        return TTMetadynamics([], logged=cvs, **options).to(device)
    sketch = Sketch(every=3, max_rank=4)
    metad = TTMetadynamics(cvs, 0.6, bias_factor=6, sketch=sketch, **options).to(device)
    metad.deposit(PLACE, 0.0)
    return metad


class Langevin:
    def __init__(self, metad, **options):
        self.metad, self.options, self.steps = metad, options, 0

    def run(self, steps):
        self.steps += steps

    @contextlib.contextmanager
    def record(self, out, **options):
        yield
        start = torch.tensor(START - [[0, 0, 0], [EDGE, 0, 0]], device=self.metad.device)[None]
        options |= {"steps": self.steps, "timestep": TIMESTEP, "mass": MASS} | self.options
        run_langevin(self.metad, lambda x: 0.01 * (x * x).sum((1, 2)), start, out, **options)


def engines(device):
    return {
        "ase": Ase,
        "openmm": OpenMM,
        "lammps": Lammps,
        "torchsim": lambda metad: TorchSim(metad, device=device),
        "torchsim-autograd": lambda metad: TorchSim(metad, device=device, forces="autograd"),
        "langevin": Langevin,
        "langevin-autograd": lambda metad: Langevin(metad, forces="autograd"),
    }


def rows_of(engine, term, device, out):
    """Start from a folder, deposit by hand, and resume with a new bias where that needs no file."""
    simulation = engines(device)[engine](metad := bias(term, device))
    with simulation.record(out, pace=2, start_from=f"first-{term}"):
        simulation.run(2)
        if metad.learns and not isinstance(simulation, Langevin):
            metad.deposit(PLACE, 0.0)
        simulation.run(2)
    if engine not in ("lammps", "openmm"):
        earlier, simulation = simulation, engines(device)[engine](metad := bias(term, device))
        if engine == "ase":
            simulation.atoms.arrays.update(earlier.atoms.arrays)
            simulation.dynamics.nsteps = 4
        with simulation.record(out, pace=2, resume=True):
            simulation.run(6 if isinstance(simulation, Langevin) else 2)
    for source, target in ((metad, bias(term, "cpu")), (load(out), bias(term, device))):
        target.load_state_dict(source.state_dict())
        assert target.n_hills == metad.n_hills
        assert {tensor.device for tensor in target.buffers()} == {target.device}
    return np.array(list(table(f"{out}/COLVAR").values()))


@pytest.mark.slow
@in_subprocess
def test_the_engines_agree_with_the_cpu():
    warnings.simplefilter("ignore")
    for k, (engine, term) in enumerate(zip(engines("cpu"), TERMS, strict=True)):
        with (first := Ase(bias(term, "cpu"))).record(f"first-{term}", pace=1):
            first.run(3)
        expected = rows_of(engine, term, "cpu", f"cpu-{k}")
        with torch.device("cpu" if k % 2 else DEVICE):
            found = rows_of(engine, term, DEVICE, f"device-{k}")
        count = 1 if "langevin" in engine else None  # the device has other random numbers
        np.testing.assert_allclose(found[:, :count], expected[:, :count], 1e-4, 1e-4, err_msg=term)
        assert found.shape == expected.shape

    simulation = TorchSim(bias("blocks", DEVICE), device=DEVICE)
    simulation.model(simulation.now)
    with counting() as bare:
        simulation.model.model(simulation.now)
    with counting() as seen:
        simulation.model(simulation.now)
    assert seen.ops - bare.ops <= 30
    assert seen.syncs + seen.uploads - bare.syncs - bare.uploads == 2, seen.sites
