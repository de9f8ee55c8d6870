"""Eight argon trimers open and close as one batch. Any TorchSim model, such as MACE's, will do."""

import argparse

import torch
import torch_sim as ts
from ase import Atoms, units
from torch_sim.models.interface import ModelInterface

from torch_ttmetad import Distance, TTMetadynamics, Wall, reweight
from torch_ttmetad.torchsim import MetadynamicsModel

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=10000)
parser.add_argument("--out", default="run")
arguments = parser.parse_args()


class Argon(ModelInterface):
    """Lennard-Jones trimers in vacuum."""

    _device, _dtype = torch.device("cpu"), torch.float64
    _compute_forces, _compute_stress = True, False

    def forward(self, state: ts.SimState) -> dict[str, torch.Tensor]:
        positions = state.positions.detach().reshape(-1, 3, 3).requires_grad_()
        sixth = (3.4 / (positions - positions.roll(1, 1)).norm(dim=-1)) ** 6
        energy = (4 * 0.0104 * sixth * (sixth - 1)).sum(-1)
        forces = -torch.autograd.grad(energy.sum(), positions)[0]
        return {"energy": energy.detach(), "forces": forces.reshape(-1, 3)}


trimer = Atoms("Ar3", [[0, 0, 0], [3.8, 0, 0], [1.9, 3.3, 0]])
# Walls keep the third atom bound to both ends, so the far side of the bias is the linear chain.
arms = [Distance("left", (0, 2)), Distance("right", (1, 2))]
metad = TTMetadynamics(
    [Distance("ends", (0, 1), bounds=(2.5, 11))],
    sigma=0.25,
    height=0.0005,
    bias_factor=5,
    kT=20 * units.kB,
    logged=arms,
    walls=[Wall(arm.name, kappa=0.1, upper=4.6) for arm in arms],
)
model = MetadynamicsModel(Argon(), metad)

torch.manual_seed(1)
langevin = getattr(ts, "Integrator", ts).nvt_langevin  # TorchSim 0.3 has no Integrator
with model.record(langevin, arguments.out, pace=50, stride=10) as integrator:
    ts.integrate(
        [trimer] * 8,
        model,
        integrator=integrator,
        n_steps=arguments.steps,
        temperature=20,
        timestep=0.02,
    )
print("free energy, in kT:", reweight(arguments.out).pmf("ends", bins=12).free_energy.round(1))
