"""What the bias costs in the engines that Python drives, as ratios from one run.

    python benchmarks/speed_engines.py [--repeats N] [--release COMMIT]

The earlier release comes from `git archive`. It and this checkout each have a process, and take
turns. Times are CPU times, on one thread.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from timing import HEADER, Row, in_turn, ratio_row

from torch_ttmetad import Dihedral, ParallelBias, TTMetadynamics, run_langevin

ROOT = Path(__file__).resolve().parent.parent
N_ATOMS, EDGE, KT = 100, 30.0, 0.025852


def cpu_seconds(work: Callable[[], object], times: int = 1) -> float:
    start = time.process_time()
    for _ in range(times):
        work()
    return (time.process_time() - start) / times


def new_folder() -> str:
    return tempfile.mkdtemp(dir=".")


def dihedral_bias() -> TTMetadynamics:
    """14 dihedrals and their 91 pairs."""
    cvs = [Dihedral(f"x{k}", range(3 * k, 3 * k + 4)) for k in range(14)]
    units = {"energy_unit": "eV", "length_unit": "angstrom"}
    metad = TTMetadynamics(cvs, 0.4, 0, 8, KT, parallel_bias=ParallelBias(blocks="pairs"), **units)
    metad.deposit(torch.from_numpy(np.random.default_rng(0).uniform(-3, 3, (20, 14))))
    return metad


def chain_positions() -> np.ndarray:
    return np.random.default_rng(1).normal(size=(N_ATOMS, 3)).cumsum(0)


def chain() -> object:
    from ase import Atoms

    return Atoms(f"C{N_ATOMS}", chain_positions(), cell=[EDGE] * 3, pbc=True)


def free_batch(systems: int, device: str = "cpu") -> tuple:
    """A TorchSim model of no cost, and a state."""
    import torch_sim as ts
    from torch_sim.models.interface import ModelInterface

    class Free(ModelInterface):
        _device, _dtype = torch.device(device), torch.float64
        _compute_forces, _compute_stress = True, False

        def forward(self, state: ts.SimState) -> dict[str, torch.Tensor]:
            return results

    state = ts.initialize_state([chain()] * systems, torch.device(device), torch.float64)
    results = {"energy": state.cell.new_zeros(systems), "forces": 0 * state.positions}
    return Free(), state


def torchsim_call(systems: int) -> float:
    from torch_ttmetad.torchsim import MetadynamicsModel

    inner, state = free_batch(systems)
    model = MetadynamicsModel(inner, dihedral_bias())
    model(state)
    return cpu_seconds(lambda: model(state), 50)


def autograd_pass(systems: int) -> float:
    metad, box = dihedral_bias(), EDGE * torch.eye(3, dtype=torch.float64).repeat(systems, 1, 1)
    positions = torch.tensor(chain_positions()).repeat(systems, 1, 1).requires_grad_()
    return cpu_seconds(lambda: torch.autograd.grad(metad(positions, box).sum(), positions), 15)


def langevin_step() -> float:
    """Between steps 50 and 250, with a hill every 50 steps and a row every 10."""
    from torch_ttmetad.models import TorsionChain

    model, pairs, times = TorsionChain(30), ParallelBias(blocks="pairs"), []
    metad = TTMetadynamics(model.variables(), 0.4, 0, 8, 1.0, parallel_bias=pairs)
    start = torch.tensor([1.0, 0.7] * 15, dtype=torch.float64).repeat(32, 1)
    options = {"steps": 250, "timestep": 0.1, "pace": 50, "stride": 10}
    observer = lambda _: times.append(time.process_time())  # noqa: E731
    run_langevin(metad, model, start, new_folder(), observer=observer, **options)
    return (times[25] - times[5]) / 200


def added_to_ase() -> float:
    from ase.calculators.calculator import Calculator
    from ase.md.verlet import VelocityVerlet

    from torch_ttmetad.ase import MetadynamicsCalculator

    class Free(Calculator):
        implemented_properties = ["energy", "forces"]

        def calculate(self, *arguments: object) -> None:
            super().calculate(*arguments)
            self.results = {"energy": 0.0, "forces": np.zeros((N_ATOMS, 3))}

    bare, biased = (VelocityVerlet(chain(), 0.1) for _ in range(2))
    bare.atoms.calc, biased.atoms.calc = Free(), MetadynamicsCalculator(Free(), dihedral_bias())
    for dynamics in (bare, biased):
        dynamics.atoms.set_velocities(np.full((N_ATOMS, 3), 0.01))
    with biased.atoms.calc.record(biased, new_folder(), pace=500):
        biased.run(500)
        return (
            sum(
                cpu_seconds(lambda: biased.run(100)) - cpu_seconds(lambda: bare.run(100))
                for _ in range(5)
            )
            / 500
        )


def added_to_openmm() -> float:
    import openmm
    from openmm import app

    from torch_ttmetad.openmm import MetadynamicsForce

    def simulation(system: openmm.System) -> app.Simulation:
        platform = openmm.Platform.getPlatform("Reference")
        made = app.Simulation(app.Topology(), system, openmm.VerletIntegrator(0.001), platform)
        made.context.setPositions(chain_positions() / 10)
        return made

    systems = openmm.System(), openmm.System()
    for system in systems * N_ATOMS:
        system.addParticle(12.0)
    force = MetadynamicsForce(systems[1], dihedral_bias())
    bare, biased = map(simulation, systems)
    with force.record(biased, new_folder(), pace=500):
        biased.step(500)
        return (cpu_seconds(lambda: biased.step(500)) - cpu_seconds(lambda: bare.step(500))) / 500


def added_on_a_device() -> list[float]:
    """Operations and waits in the median step, counted on the tests' stand-in for a GPU."""
    sys.path.append(str(ROOT / "tests"))
    from second_device import DEVICE, counting, register
    from two_atoms import functions_of, integrator_named

    from torch_ttmetad.torchsim import MetadynamicsModel

    def counts(integrator: object, model: object) -> np.ndarray:
        dt, found = torch.tensor(0.01, device=DEVICE), []
        init, step = functions_of(integrator, model, dt=dt, kT=dt)
        state = init(start.clone())
        for _ in range(25):
            with counting() as seen:
                state = step(state)
            found.append([seen.ops, seen.syncs + seen.uploads])
        return np.median(found, axis=0)

    register()
    (inner, start), nve = free_batch(8, DEVICE), integrator_named("nve")
    model = MetadynamicsModel(inner, dihedral_bias().to(DEVICE))
    with model.record(nve, new_folder(), pace=500) as integrator:
        return (counts(integrator, model) - counts(nve, inner)).tolist()


def serve() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        print(json.dumps(globals()[name](*arguments)), flush=True)


def server(tree: Path, folder: str) -> Callable[..., float]:
    """Calls this file's functions in a process that imports the package from `tree`."""
    process = subprocess.Popen(
        [sys.executable, Path(__file__).resolve(), "--serve"],
        env=os.environ | {"PYTHONPATH": str(tree), "OMP_NUM_THREADS": "1"},
        cwd=folder,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )

    def call(*request: object) -> float:
        print(json.dumps(request), file=process.stdin, flush=True)
        return json.loads(process.stdout.readline())

    return call


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--release", default="0d6c0b9")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        return serve()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", arguments.release], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        ours, earlier = server(ROOT, folder), server(Path(folder), folder)
        same = f"the same at {arguments.release}"
        rows = {
            f"a TorchSim call, batch of {count} / an autograd pass at {arguments.release}": (
                partial(ours, "torchsim_call", count),
                partial(earlier, "autograd_pass", count),
            )
            for count in (1, 64)
        }
        for what, name in {
            "a step of run_langevin, 32 walkers, 30 angles, all pairs": "langevin_step",
            "added to an ASE step": "added_to_ase",
            "added to an OpenMM step": "added_to_openmm",
        }.items():
            rows[f"{what} / {same}"] = partial(ours, name), partial(earlier, name)
        print(HEADER)
        for what, measures in rows.items():
            print(ratio_row(what, *in_turn(arguments.repeats, *measures)), flush=True)
        for what, count in zip(("operations", "waits"), ours("added_on_a_device"), strict=True):
            print(Row(f"{what} added to a TorchSim step on a device", [count]))


if __name__ == "__main__":
    main()
