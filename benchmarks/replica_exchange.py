"""Unbiased reference free energies for a peptide example, by temperature replica exchange.

    python benchmarks/replica_exchange.py examples/trialanine --nanoseconds 30

Runs plain LAMMPS in one process, pools all temperatures with MBAR, and writes the free energy
at 300 K along each CV of the folder's config.toml to benchmarks/reference/<folder>.pmf.
Needs lammps, mpi4py and pymbar.
"""

import argparse
import contextlib
import math
import sys
import time
import tomllib
from pathlib import Path

import numpy as np
from heavy_hydrogens import HYDROGEN, mass_commands
from MDAnalysis import Universe
from MDAnalysis.lib.distances import calc_dihedrals
from mpi4py import MPI  # noqa: F401  (loads the MPI library that the LAMMPS wheel needs)

BOLTZMANN = 0.0019872067  # kcal/mol/K
TEMPERATURE = 300.0
TIMESTEP = 2.0  # fs
STEPS_PER_SAMPLE = 100
SAMPLES_PER_EXCHANGE = 5
NANOSECONDS_PER_SAMPLE = STEPS_PER_SAMPLE * TIMESTEP * 1e-6
DISCARD = 0.05
BINS = 36
BLOCKS = 10


def torsions(frames: np.ndarray, atoms: np.ndarray) -> np.ndarray:
    """(n_frames, n_atoms, 3) and (n_torsions, 4) -> (n_frames, n_torsions), in radians."""
    corners = (frames[:, column].reshape(-1, 3) for column in atoms.T)
    return calc_dihedrals(*corners).reshape(len(frames), -1)


def peptide_bonds(folder: Path) -> np.ndarray:
    """The O-C-N-H atoms of each peptide bond, 0-based; that torsion is near pi when trans."""
    quadruples = []
    for oxygen in Universe(folder / "system.pdb").select_atoms("element O"):
        (carbon,) = oxygen.bonded_atoms
        (nitrogen,) = carbon.bonded_atoms.select_atoms("element N")
        (hydrogen,) = nitrogen.bonded_atoms.select_atoms("element H")
        quadruples.append([oxygen.index, carbon.index, nitrogen.index, hydrogen.index])
    return np.array(quadruples)


class Replica:
    """A LAMMPS instance at one temperature, integrated as in the examples' in.lammps."""

    def __init__(self, folder: Path, temperature: float, seed: int, heavy: bool = False) -> None:
        from lammps import lammps  # after mpi4py, whatever an import sorter prefers

        self.temperature = temperature
        self._peptide_bonds = peptide_bonds(folder)
        self._lmp = lammps(cmdargs=["-screen", "none", "-log", "none"])
        with contextlib.chdir(folder):
            self._lmp.file("forcefield.lmp")
        if heavy:
            self._lmp.commands_list(mass_commands(folder))
        self._lmp.commands_string(f"""
            velocity all create {temperature} {seed} mom yes rot yes dist gaussian
            timestep {TIMESTEP * (1 + heavy)}
            fix integrate all nve
            fix thermostat all langevin {temperature} {temperature} 1000 {seed}
            thermo_style custom step pe
            timer off
        """)
        self._hydrogen, self._energy = HYDROGEN if heavy else 1.008, "pe"
        self._constrain()
        # On one rank and without sorting, atoms stay in the order of their IDs.
        count = self._lmp.get_natoms()
        self._positions = self._lmp.numpy.extract_atom("x")[:count]
        self._velocities = self._lmp.numpy.extract_atom("v")[:count]

    def _constrain(self) -> None:
        self._lmp.commands_string(f"""
            fix constrain all shake 1e-6 50 0 m {self._hydrogen}
            fix centre all recenter 0 0 0 units box
            run 0 post no
        """)

    def restrain(self, terms: str) -> float:
        """Sets the terms of a fix restrain, and returns their energy now."""
        # Forces must be added before fix shake corrects them.
        self._lmp.commands_list(["unfix constrain", "unfix centre"])
        self._lmp.command(f"fix terms all restrain {terms}")
        self._constrain()
        return self._lmp.extract_fix("terms", 0, 0)

    def weaken_pairs(self, folder: Path, scale: float) -> None:
        """Scales the non-bonded energy. `advance` then returns that energy alone."""
        self._lmp.command("run 0 post no")  # SHAKE moved the atoms after the last energy
        whole = self._lmp.get_thermo("epair")
        table = (folder / "system.data").read_text().split("Pair Coeffs")[1].split("\n\n")[1]
        for kind, epsilon, sigma in map(str.split, table.splitlines()):
            self._lmp.command(f"pair_coeff {kind} {kind} {scale * float(epsilon)} {sigma}")
        self._lmp.commands_list([f"dielectric {1 / scale}", "run 0 post no"])
        self._energy = "epair"
        np.testing.assert_allclose(self._lmp.get_thermo("epair"), scale * whole, rtol=1e-6)

    def state(self) -> tuple[np.ndarray, np.ndarray]:
        """Positions, and velocities scaled so that they suit any temperature."""
        return self._positions.copy(), self._velocities / math.sqrt(self.temperature)

    def set_state(self, positions: np.ndarray, scaled_velocities: np.ndarray) -> None:
        self._positions[:] = positions
        self._velocities[:] = scaled_velocities * math.sqrt(self.temperature)

    def advance(self, samples: int = SAMPLES_PER_EXCHANGE) -> tuple[np.ndarray, np.ndarray]:
        """Runs until the next exchange, and returns the sampled positions and energies."""
        positions, velocities = self.state()
        frames = np.empty((samples, *positions.shape))
        energies = np.empty(samples)
        for sample in range(samples):
            # An exchange leaves the stored forces stale, so the first run sets up afresh.
            self._lmp.command(f"run {STEPS_PER_SAMPLE} pre {'no' if sample else 'yes'} post no")
            frames[sample] = self._positions
            energies[sample] = self._lmp.get_thermo(self._energy)
        # Hot replicas can turn a peptide bond cis, which a run at 300 K never does. Bouncing
        # back from the top of that barrier keeps the reference in the all-trans ensemble.
        if (np.cos(torsions(frames[-1:], self._peptide_bonds)) > 0).any():
            self.set_state(positions, -velocities)
            return self.advance(samples)
        return frames, energies


def simulate(
    replicas: list[Replica], cv_atoms: np.ndarray, rounds: int, seconds: float, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns CVs (time, replica, CV), energies (time, replica) and acceptance per pair."""
    random = np.random.default_rng(seed)
    betas = [1 / (BOLTZMANN * replica.temperature) for replica in replicas]
    accepted = np.zeros(len(replicas) - 1)
    cvs, energies = [], []
    deadline = time.monotonic() + seconds
    for round_ in range(rounds):
        frames, sampled = zip(*(replica.advance() for replica in replicas), strict=True)
        angles = torsions(np.concatenate(frames), cv_atoms).astype(np.float32)
        cvs.append(angles.reshape(len(replicas), SAMPLES_PER_EXCHANGE, -1).swapaxes(0, 1))
        energies.append(np.swapaxes(sampled, 0, 1))
        for cold in range(round_ % 2, len(replicas) - 1, 2):
            hot = cold + 1
            log_ratio = (betas[cold] - betas[hot]) * (sampled[cold][-1] - sampled[hot][-1])
            if log_ratio > -random.exponential():
                cold_state = replicas[cold].state()
                replicas[cold].set_state(*replicas[hot].state())
                replicas[hot].set_state(*cold_state)
                accepted[cold] += 1
        if time.monotonic() > deadline:
            break
    return np.concatenate(cvs), np.concatenate(energies), 2 * accepted / len(cvs)


def mbar_weights(energies: np.ndarray, temperatures: np.ndarray) -> np.ndarray:
    """The weight of each sample (time, replica) at the lowest temperature."""
    from pymbar import MBAR  # prints notices when imported

    betas = 1 / (BOLTZMANN * temperatures)
    # The free energies of the replicas converge long before the rare bins do.
    thinned = energies[:: max(1, len(energies) // 20_000)]
    offsets = MBAR(np.outer(betas, thinned.T), np.full(len(betas), len(thinned))).f_k
    log_weights = -np.logaddexp.reduce(offsets - (betas - betas[0]) * energies[..., None], axis=-1)
    return np.exp(log_weights - log_weights.max())


def free_energy(angles: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Free energy in kT and its standard error over blocks of time; inf where unvisited."""
    edges = np.linspace(-np.pi, np.pi, BINS + 1)
    angles = np.clip(angles.astype(float), -np.pi, np.pi)  # float32 rounds pi upwards
    blocks = zip(np.array_split(angles, BLOCKS), np.array_split(weights, BLOCKS), strict=True)
    densities = np.array([np.histogram(a, edges, weights=w, density=True)[0] for a, w in blocks])
    mean = densities.mean(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        error = densities.std(axis=0, ddof=1) / math.sqrt(BLOCKS) / mean
        return np.log(mean.max() / mean), np.where(mean > 0, error, np.inf)


def write_table(
    path: Path, names: list[str], cvs: np.ndarray, weights: np.ndarray, method: str
) -> None:
    columns = [(np.arange(BINS) + 0.5) * 2 * np.pi / BINS - np.pi]
    for index in range(len(names)):
        columns += free_energy(cvs[..., index], weights)
    header = (
        f"{TEMPERATURE:g} K, in kT; all-trans {method}, MBAR; errors from {BLOCKS} blocks\n"
        "angle " + " ".join(f"{name} {name}_error" for name in names)
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, np.transpose(columns), fmt="%8.3f", header=header)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="a peptide example")
    parser.add_argument("--nanoseconds", type=float, default=30, help="per replica (default 30)")
    parser.add_argument("--minutes", type=float, default=math.inf, help="stop early after this")
    parser.add_argument("--replicas", type=int, default=7, help="default 7")
    parser.add_argument("--hottest", type=float, default=1000, help="in K (default 1000)")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--output", type=Path, help="write the table here instead")
    parser.add_argument("--samples", type=Path, help="also save the raw samples, as .npz")
    arguments = parser.parse_args()

    folder = arguments.folder.resolve()
    tables = tomllib.loads((folder / "config.toml").read_text())["cv"]
    temperatures = np.geomspace(TEMPERATURE, arguments.hottest, arguments.replicas)
    replicas = [
        Replica(folder, temperature, 1000 * arguments.seed + index)
        for index, temperature in enumerate(temperatures)
    ]
    cvs, energies, acceptance = simulate(
        replicas,
        cv_atoms=np.array([table["atoms"] for table in tables]) - 1,
        rounds=round(arguments.nanoseconds / NANOSECONDS_PER_SAMPLE / SAMPLES_PER_EXCHANGE),
        seconds=60 * arguments.minutes,
        seed=arguments.seed,
    )
    print("exchanges accepted:", *acceptance.round(2), file=sys.stderr)
    if arguments.samples:
        np.savez(arguments.samples, cvs=cvs, energies=energies, temperatures=temperatures)
    output = arguments.output or Path(__file__).parent / "reference" / f"{folder.name}.pmf"
    method = (
        f"replica exchange, {len(temperatures)} temperatures to {temperatures[-1]:.0f} K, "
        f"{len(energies) * NANOSECONDS_PER_SAMPLE:.1f} ns each (first {DISCARD:.0%} dropped)"
    )
    first = int(DISCARD * len(energies))
    weights = mbar_weights(energies[first:], temperatures)
    write_table(output, [table["name"] for table in tables], cvs[first:], weights, method)


if __name__ == "__main__":
    main()
