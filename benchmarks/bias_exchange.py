"""Reference free energies for a peptide example, by exchange between fixed torsion biases.

    python benchmarks/bias_exchange.py examples/ditryptophan --nanoseconds 32

All replicas are plain LAMMPS at 300 K, with heavy hydrogens and steps of 4 fs. Each has a Fourier
series that flattens one torsion. All have weaker non-bonded forces, which lowers other barriers.
MBAR undoes both, and replaces benchmarks/reference/<folder>.pmf. The series are fitted to the old
table, which so affects only the efficiency. Started again, it goes on from the last finished
piece. Needs lammps, mpi4py and pymbar.
"""

import argparse
import itertools
import tomllib
from pathlib import Path

import numpy as np
from peptide_runs import HERE, RUNS
from pmf_error import pmf_error
from replica_exchange import (
    BINS,
    BOLTZMANN,
    NANOSECONDS_PER_SAMPLE,
    TEMPERATURE,
    Replica,
    free_energy,
    torsions,
    write_table,
)

KT = BOLTZMANN * TEMPERATURE
ORDERS = np.arange(1, 11)
HIGHEST = 17  # kT; no bias leads higher than this
FLATTENED = 0.85  # of each torsion's free energy
PAIR_SCALE = 0.8
DISCARDED = 2  # pieces
PIECE = 0.4  # ns of each replica


def biases(series: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Complex coefficients (CV, order) and angles (..., CV) -> each CV's bias (..., CV) in kT."""
    return (series * np.exp(1j * ORDERS * angles[..., None])).real.sum(-1)


def impose(replica: Replica, atoms: np.ndarray, series: np.ndarray) -> None:
    # fix restrain adds K (1 + cos(n phi - angle)).
    energy = replica.restrain(
        " ".join(
            f"dihedral {' '.join(map(str, atoms + 1))} {KT * abs(term)} {KT * abs(term)} "
            f"{-np.angle(term, deg=True)} mult {order}"
            for order, term in zip(ORDERS, series, strict=True)
        )
    )
    angle = torsions(replica.state()[0][None], atoms[None])[0]
    intended = biases(series, angle) + abs(series).sum()
    np.testing.assert_allclose(energy / KT, intended, atol=1e-3, err_msg="the bias's energy")


def sample(
    replicas: list[Replica], cv_atoms: np.ndarray, series: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """One piece of CVs (time, replica, CV) and non-bonded energies (time, replica).

    Every pair of replicas may swap after every sample.
    """
    for arguments in zip(replicas, cv_atoms, series, strict=True):
        impose(*arguments)
    pairs = np.array(list(itertools.combinations(range(len(replicas)), 2)))
    cvs, energies = [], []
    for _ in range(round(PIECE / (2 * NANOSECONDS_PER_SAMPLE))):
        frames, sampled = zip(*(replica.advance(1) for replica in replicas), strict=True)
        cvs.append(torsions(np.concatenate(frames), cv_atoms))
        energies.append(np.concatenate(sampled))
        felt, holds = biases(series, cvs[-1]), list(range(len(replicas)))
        for i, j in random.permutation(pairs).tolist():
            gain = felt[holds[i], i] + felt[holds[j], j] - felt[holds[j], i] - felt[holds[i], j]
            if gain > -random.exponential():
                holds[i], holds[j] = holds[j], holds[i]
        states = [replica.state() for replica in replicas]
        for replica, held in zip(replicas, holds, strict=True):
            replica.set_state(*states[held])
    return np.array(cvs, dtype=np.float32), np.array(energies)


def mbar_weights(cvs: np.ndarray, energies: np.ndarray, series: np.ndarray) -> np.ndarray:
    """The weight of each sample (time, replica) without any bias, and at full strength."""
    from pymbar import MBAR  # prints notices when imported

    felt = np.array([biases(series, angles) for angles in cvs])
    thinned = felt[:: max(1, len(felt) // 20_000)]
    offsets = MBAR(np.concatenate(thinned).T, np.full(len(series), len(thinned))).f_k
    log_weights = -np.logaddexp.reduce(offsets - felt, axis=-1)
    log_weights -= (1 / PAIR_SCALE - 1) * energies / KT
    return np.exp(log_weights - log_weights.max())


def curves_of(cvs: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    return [free_energy(cvs[..., k], weights)[0] for k in range(cvs.shape[-1])]


def flattening(table: np.ndarray) -> np.ndarray:
    """The series (CV, order) that work against a table's free energies."""
    waves = np.exp(-1j * np.outer(table[:, 0], ORDERS))
    return -FLATTENED * 2 / BINS * table[:, 1::2].T.clip(max=HIGHEST) @ waves


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="a peptide example")
    parser.add_argument("--nanoseconds", type=float, default=32, help="per replica (default 32)")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--output", type=Path, help="write the table here instead")
    arguments = parser.parse_args()

    folder, seed = arguments.folder.resolve(), arguments.seed
    tables = tomllib.loads((folder / "config.toml").read_text())["cv"]
    cv_atoms = np.array([table["atoms"] for table in tables]) - 1
    kept = RUNS / f"{folder.name}-bias-exchange-{seed}"
    kept.mkdir(parents=True, exist_ok=True)
    reference = HERE / "reference" / f"{folder.name}.pmf"
    pieces, series = [], flattening(np.loadtxt(reference))
    for index in range(DISCARDED + round(arguments.nanoseconds / PIECE)):
        path = kept / f"{index}.npz"
        if not path.exists():
            random = np.random.default_rng([seed, index])
            seeds = random.integers(1, 10**8, len(tables))
            replicas = [Replica(folder, TEMPERATURE, each, heavy=True) for each in seeds]
            for k, replica in enumerate(replicas):
                replica.weaken_pairs(folder, PAIR_SCALE)
                if pieces:
                    replica.set_state(*pieces[-1]["states"][k])
            cvs, energies = sample(replicas, cv_atoms, series, random)
            states = [replica.state() for replica in replicas]
            np.savez(kept / "next.npz", cvs=cvs, energies=energies, series=series, states=states)
            (kept / "next.npz").replace(path)
        pieces.append(dict(np.load(path)))
        series = pieces[-1]["series"]

    cvs, energies = (
        np.concatenate([piece[key] for piece in pieces[DISCARDED:]]) for key in ("cvs", "energies")
    )
    method = f"exchange between {len(tables)} fixed biases, {arguments.nanoseconds:g} ns each, 4 fs"
    names, weights = [table["name"] for table in tables], mbar_weights(cvs, energies, series)
    write_table(arguments.output or reference, names, cvs, weights, method)
    halves = [
        curves_of(cvs[half], mbar_weights(cvs[half], energies[half], series))
        for half in np.array_split(np.arange(len(cvs)), 2)
    ]
    apart = np.mean(list(map(pmf_error, *halves)))
    print(f"The halves differ by {apart:.2f} kT, so the whole is good to about {apart / 2:.2f}.")


if __name__ == "__main__":
    main()
