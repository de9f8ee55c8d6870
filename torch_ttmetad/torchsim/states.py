"""Reading and restoring a SimState, through what TorchSim's versions have in common."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor
from torch_sim import SimState

from ..checks.mobility import Constraints
from ..checks.temperature import TemperatureCheck
from ..config.system import SystemAtoms
from ..errors import InputError, warn

_CONSERVED_MOMENTA = 6  # of each system


def sizes_of(state: SimState) -> list[int]:
    """The number of atoms in each system."""
    return list(torch.bincount(state.system_idx).tolist())


def periodicity(state: SimState) -> Tensor:
    """(3), from one flag or three."""
    return torch.as_tensor(state.pbc, device=state.cell.device).expand(3)


def described(state: SimState) -> SystemAtoms:
    """The first system, for a config's selections and centres of mass."""
    from MDAnalysis.guesser.tables import Z2SYMB

    size = sizes_of(state)[0]
    elements = [Z2SYMB.get(number, "") for number in state.atomic_numbers[:size].tolist()]
    masses = state.masses[:size].detach().double().cpu().numpy()
    return SystemAtoms(np.arange(1, size + 1), masses, elements)


def snapshot(state: SimState) -> tuple[np.ndarray, np.ndarray]:
    """Positions (systems, atoms, 3) and boxes of systems of one size, on the host."""
    boxes = state.cell.mT * periodicity(state)[:, None]
    parts = state.positions.reshape(len(boxes), -1, 3), boxes
    return tuple(part.detach().cpu().numpy().astype(float) for part in parts)  # type: ignore[return-value]


def constraints_of(state: SimState, box_moves: bool) -> Constraints:
    """Those of the first system."""
    push = np.random.default_rng(0).uniform(1, 2, state.positions.shape)
    forces = torch.from_numpy(push).to(state.positions)
    for constraint in getattr(state, "constraints", []):
        constraint.adjust_forces(state, forces)
    fixed = (forces[: sizes_of(state)[0]] == 0).cpu().numpy()
    return Constraints(fixed, np.empty((0, 2), dtype=np.int64), box_moves)


def check_are_walkers(state: SimState) -> None:
    """Systems that share a bias must share a free energy."""
    first, *others = state.atomic_numbers.split(sizes_of(state))
    for k, numbers in enumerate(others, 1):
        if not torch.equal(numbers.sort().values, first.sort().values):
            raise InputError(
                f"system {k} has other atoms than system 0 ({len(numbers)} and {len(first)} in "
                "all); expected copies of one system, since each is a walker of one bias"
            )
    if not all(torch.equal(numbers, first) for numbers in others):
        warn(
            "the systems list their elements in different orders, but a CV takes the same "
            "indices in each; expected one order, unless the walkers are arrangements of an alloy"
        )


def sample_temperature(state: SimState, check: TemperatureCheck, step: int) -> None:
    """The batch's kinetic energy. Coordinates that a constraint holds have no momentum."""
    energies = (state.momenta**2 / (2 * state.masses[:, None])).detach().cpu().double()
    energies = energies[energies.isfinite()]
    unsure = _CONSERVED_MOMENTA * (len(state.cell) - 1)
    check.sample(step, float(energies.sum()), int(energies.count_nonzero()), unsure)


def restart_tensors(state: SimState) -> dict[str, Tensor]:
    """A state that no integrator has seen yet has no momenta."""
    momenta = getattr(state, "momenta", state.positions)
    tensors = {"positions": state.positions, "cell": state.cell, "momenta": momenta}
    return tensors | ({"random_state": state.rng.get_state()} if hasattr(state, "rng") else {})


def put_back(state: SimState, saved: Mapping[str, Tensor]) -> None:
    state.positions, state.cell = saved["positions"].clone(), saved["cell"].clone()
    if "velocities" in vars(state):  # an integrator keeps these or momenta, and derives the other
        state.velocities = saved["momenta"] / state.masses[:, None]
    elif hasattr(state, "momenta"):
        state.momenta = saved["momenta"].clone()
    if "random_state" in saved:
        state.rng = torch.Generator(state.positions.device).set_state(saved["random_state"])


def take_results(state: SimState, results: Mapping[str, Tensor]) -> None:
    """Replace the energy, forces and stress that the next step starts with."""
    if hasattr(state, "set_constrained_forces"):
        state.set_constrained_forces(results["forces"])
    else:
        state.forces = results["forces"]
    for name in ("energy", "stress"):
        if name in vars(state) and name in results:
            setattr(state, name, results[name])
    if hasattr(state, "store_model_extras"):
        state.store_model_extras(results)
