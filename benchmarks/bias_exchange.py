"""Reference free energies for a peptide example, by exchange between fixed torsion biases.

    python benchmarks/bias_exchange.py examples/ditryptophan --nanoseconds 30

All replicas are plain LAMMPS at 300 K, with heavy hydrogens and steps of 4 fs. Each has a Fourier
series that flattens one torsion. The series are fitted in a warm-up, whose samples are dropped.
MBAR pools the rest into benchmarks/reference/<folder>.pmf. Started again, it goes on from the
last finished piece. Needs lammps, mpi4py and pymbar.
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
HIGHEST = 22  # kT; no bias leads higher than this
FLATTENED = 7 / 8  # of each torsion's free energy
WARM_UP = 8  # pieces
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
) -> np.ndarray:
    """One piece of CVs (time, replica, CV). Every pair may swap after every sample."""
    for arguments in zip(replicas, cv_atoms, series, strict=True):
        impose(*arguments)
    pairs = np.array(list(itertools.combinations(range(len(replicas)), 2)))
    cvs = []
    for _ in range(round(PIECE / (2 * NANOSECONDS_PER_SAMPLE))):
        cvs.append(torsions(np.concatenate([each.advance(1)[0] for each in replicas]), cv_atoms))
        felt, holds = biases(series, cvs[-1]), list(range(len(replicas)))
        for i, j in random.permutation(pairs).tolist():
            gain = felt[holds[i], i] + felt[holds[j], j] - felt[holds[j], i] - felt[holds[i], j]
            if gain > -random.exponential():
                holds[i], holds[j] = holds[j], holds[i]
        states = [replica.state() for replica in replicas]
        for replica, held in zip(replicas, holds, strict=True):
            replica.set_state(*states[held])
    return np.array(cvs, dtype=np.float32)


def mbar_weights(cvs: np.ndarray, series: list[np.ndarray]) -> np.ndarray:
    """Weights (time, replica) of samples made in equal stretches under each of `series`."""
    from pymbar import MBAR  # prints notices when imported

    felt = np.concatenate([biases(each, cvs) for each in series], axis=-1)
    thinned = felt[:: max(1, len(felt) // 2000)].reshape(-1, felt.shape[-1]).T
    counts = np.full(len(thinned), thinned.shape[1] // len(thinned))
    offsets = MBAR(thinned[:, : counts.sum()], counts, solver_protocol="robust").f_k
    log_weights = -np.logaddexp.reduce(offsets - felt, axis=-1)
    return np.exp(log_weights - log_weights.max())


def curves_of(cvs: np.ndarray, series: list[np.ndarray]) -> np.ndarray:
    weights = mbar_weights(cvs, series)
    return np.array([free_energy(cvs[..., k], weights)[0] for k in range(cvs.shape[-1])])


def flattening(curves: np.ndarray) -> np.ndarray:
    """The series (CV, order) against these curves. An unseen bin counts as the highest seen."""
    ceilings = np.where(np.isfinite(curves), curves, 0).max(1, keepdims=True).clip(max=HIGHEST)
    centres = (np.arange(BINS) + 0.5) * 2 * np.pi / BINS - np.pi
    waves = np.exp(-1j * np.outer(centres, ORDERS))
    return -FLATTENED * 2 / BINS * np.minimum(curves, ceilings) @ waves


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="a peptide example")
    parser.add_argument("--nanoseconds", type=float, default=30, help="per replica (default 30)")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--output", type=Path, help="write the table here instead")
    arguments = parser.parse_args()

    folder, seed = arguments.folder.resolve(), arguments.seed
    tables = tomllib.loads((folder / "config.toml").read_text())["cv"]
    cv_atoms = np.array([table["atoms"] for table in tables]) - 1
    kept = RUNS / f"{folder.name}-bias-exchange-{seed}"
    kept.mkdir(parents=True, exist_ok=True)
    pieces = []
    series = np.zeros((len(tables), len(ORDERS)), complex)
    for index in range(WARM_UP + round(arguments.nanoseconds / PIECE)):
        path = kept / f"{index}.npz"
        if not path.exists():
            if 0 < index <= WARM_UP:
                so_far = np.concatenate([piece["cvs"] for piece in pieces])
                series = flattening(curves_of(so_far, [piece["series"] for piece in pieces]))
            random = np.random.default_rng([seed, index])
            seeds = random.integers(1, 10**8, len(tables))
            replicas = [Replica(folder, TEMPERATURE, each, heavy=True) for each in seeds]
            for replica, state in zip(replicas, pieces[-1]["states"] if pieces else []):  # noqa: B905
                replica.set_state(*state)
            cvs = sample(replicas, cv_atoms, series, random)
            states = [replica.state() for replica in replicas]
            np.savez(kept / "next.npz", cvs=cvs, series=series, states=states)
            (kept / "next.npz").replace(path)
        pieces.append(dict(np.load(path)))
        series = pieces[-1]["series"]

    cvs = np.concatenate([piece["cvs"] for piece in pieces[WARM_UP:]])
    method = f"exchange between {len(tables)} fixed biases, {arguments.nanoseconds:g} ns each"
    output = arguments.output or HERE / "reference" / f"{folder.name}.pmf"
    names = [table["name"] for table in tables]
    write_table(output, names, cvs, mbar_weights(cvs, [series]), f"{method}, 4 fs")
    halves = [curves_of(half, [series]) for half in np.array_split(cvs, 2)]
    apart = np.mean(list(map(pmf_error, *halves)))
    print(f"The halves differ by {apart:.2f} kT, so the whole is good to about {apart / 2:.2f}.")


if __name__ == "__main__":
    main()
