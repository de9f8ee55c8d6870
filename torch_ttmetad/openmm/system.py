"""What an OpenMM System and its integrator say of temperature, constraints and force groups."""

import re
from collections.abc import Iterator

import numpy as np
import openmm
from openmm import unit
from openmm.app import Simulation, Topology

from ..checks.mobility import Constraints
from ..checks.temperature import TemperatureCheck
from ..config.system import SystemAtoms
from ..errors import InputError
from ..units import BOLTZMANN

# The usual names of a CustomIntegrator's global variable, and the factor into K.
_CUSTOM_SET_POINTS = {"kT": 1 / BOLTZMANN, "kBT": 1 / BOLTZMANN, "temperature": 1.0}
# Their velocities are not those of classical particles at the set point.
_NOT_KINETIC = (openmm.BrownianIntegrator, openmm.RPMDIntegrator, openmm.QTBIntegrator)


def current_integrator(simulation: Simulation) -> openmm.Integrator:
    integrator = simulation.integrator
    while isinstance(integrator, openmm.CompoundIntegrator):
        integrator = integrator.getIntegrator(integrator.getCurrentIntegrator())
    return integrator


def applied_groups(simulation: Simulation) -> int:
    """The force groups that move the particles, as a bit mask."""
    integrator = current_integrator(simulation)
    everything = integrator.getIntegrationForceGroups() & 0xFFFFFFFF
    if not isinstance(integrator, openmm.CustomIntegrator):
        return int(everything)
    steps = map(integrator.getComputationStep, range(integrator.getNumComputations()))
    text = " ".join(expression for _, _, expression in steps)
    # One that reads no force moves by Monte Carlo.
    groups = re.findall(r"\bf(\d*)\b", text) or re.findall(r"\benergy(\d*)\b", text)
    mask = 0
    for group in groups:
        mask |= 1 << int(group) if group else everything
    return mask


def masses_of(system: openmm.System) -> np.ndarray:
    """(particles), in daltons."""
    masses = map(system.getParticleMass, range(system.getNumParticles()))
    return np.array([mass.value_in_unit(unit.dalton) for mass in masses])


def described(system: openmm.System, topology: Topology | None) -> SystemAtoms:
    """For a config's selections and centres of mass."""
    masses, elements = masses_of(system), None
    if topology is not None:
        elements = [atom.element.symbol if atom.element else "" for atom in topology.atoms()]
        if len(elements) != len(masses):
            raise InputError(
                f"topology: expected the System's {len(masses)} particles, found {len(elements)}"
            )
    return SystemAtoms(ids=np.arange(1, len(masses) + 1), masses=masses, elements=elements)


def constraints_of(system: openmm.System, masses: np.ndarray) -> Constraints:
    fixed = np.zeros((len(masses), 3), dtype=bool)
    # A virtual site hands its force on to the particles that define it.
    fixed[[k for k in np.flatnonzero(masses == 0).tolist() if not system.isVirtualSite(k)]] = True
    pairs = [system.getConstraintParameters(k)[:2] for k in range(system.getNumConstraints())]
    box_moves = any("Barostat" in type(force).__name__ for force in system.getForces())
    return Constraints(fixed, np.array(pairs, dtype=np.int64).reshape(-1, 2), box_moves)


def bonds_of(simulation: Simulation, rigid_pairs: np.ndarray) -> np.ndarray:
    """(bonds, 2) indices, from the topology, the bond forces and the constraints."""
    topology = simulation.topology
    pairs = [] if topology is None else [[a.index, b.index] for a, b in topology.bonds()]
    for force in simulation.system.getForces():
        if isinstance(force, openmm.HarmonicBondForce | openmm.CustomBondForce):
            pairs += [force.getBondParameters(k)[:2] for k in range(force.getNumBonds())]
    return np.concatenate([np.array(pairs, dtype=np.int64).reshape(-1, 2), rigid_pairs])


class Thermometer:
    """Feeds a simulation's set points and kinetic energy to the check of its temperature."""

    def __init__(
        self, simulation: Simulation, check: TemperatureCheck, masses: np.ndarray, pairs: np.ndarray
    ) -> None:
        self._simulation, self._check, self._masses = simulation, check, masses
        self._n_constraints = int((masses[pairs] > 0).all(axis=1).sum())
        self._n_drudes = 0
        self._parameters: dict[str, str] = {}  # of the context, for each thermostat and barostat
        for force in simulation.system.getForces():
            if isinstance(force, openmm.DrudeForce):
                self._n_drudes += force.getNumParticles()
            if hasattr(force, "Temperature") and _is_switched_on(force, simulation.context):
                self._parameters[type(force).__name__] = force.Temperature()

    def check_set_points(self) -> None:
        for source, kelvin in _set_points(current_integrator(self._simulation)):
            self._check.check_set_point(source, kelvin)
        for source, name in self._parameters.items():
            self._check.check_set_point(source, self._simulation.context.getParameter(name))

    def sample_if_due(self, step: int) -> None:
        if not self._check.is_due(step):
            return
        self.check_set_points()
        energy, degrees = 0.0, 0
        if _has_thermal_velocities(current_integrator(self._simulation)):
            velocities = self._simulation.context.getState(velocities=True).getVelocities(True)
            speeds = velocities.value_in_unit(unit.nanometer / unit.picosecond)
            energies = self._masses[:, None] * speeds**2 / 2
            energy = float(energies.sum())
            degrees = int(np.count_nonzero(energies)) - self._n_constraints
        # A Drude particle is kept cold relative to its parent.
        self._check.sample(step, energy, degrees, unsure=3 * self._n_drudes)


def _is_switched_on(force: openmm.Force, context: openmm.Context) -> bool:
    if isinstance(force, openmm.AndersenThermostat):
        return bool(context.getParameter(force.CollisionFrequency()) > 0)
    return bool(force.getFrequency() > 0) if hasattr(force, "getFrequency") else True


def _set_points(integrator: openmm.Integrator) -> Iterator[tuple[str, float]]:
    """Each thermostat's name, and its temperature in K."""
    name = type(integrator).__name__
    if isinstance(integrator, openmm.NoseHooverIntegrator):
        for chain in range(integrator.getNumThermostats()):
            yield f"{name}'s chain {chain}", integrator.getTemperature(chain) / unit.kelvin
    elif hasattr(integrator, "getTemperature"):
        yield name, integrator.getTemperature() / unit.kelvin
    elif isinstance(integrator, openmm.CustomIntegrator):
        for k in range(integrator.getNumGlobalVariables()):
            if (variable := integrator.getGlobalVariableName(k)) in _CUSTOM_SET_POINTS:
                kelvin = integrator.getGlobalVariable(k) * _CUSTOM_SET_POINTS[variable]
                if kelvin > 0:  # else it is worked out during a step
                    yield f"{name}'s {variable}", kelvin


def _has_thermal_velocities(integrator: openmm.Integrator) -> bool:
    if not isinstance(integrator, openmm.CustomIntegrator):
        return not isinstance(integrator, _NOT_KINETIC)
    # Brownian and Monte Carlo schemes do not build on the last velocities.
    steps = map(integrator.getComputationStep, range(integrator.getNumComputations()))
    return any(variable == "v" and re.search(r"\bv\b", text) for _, variable, text in steps)
