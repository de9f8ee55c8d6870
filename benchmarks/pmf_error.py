"""The one measure of a PMF's error that all benchmarks use."""

import statistics
from collections.abc import Iterable, Sequence

import numpy as np

from torch_ttmetad.analysis.ensemble import Ensemble


def differences(found: np.ndarray, reference: np.ndarray, below: float = 8.0) -> np.ndarray:
    """Over the bins below 8 kT in the reference.

    A bin that the run missed counts as high as the highest that it saw, and at least 8 kT.
    """
    filled = np.where(np.isfinite(found), found, max(below, found[np.isfinite(found)].max()))
    return filled[reference < below] - reference[reference < below]


def pmf_error(found: np.ndarray, reference: np.ndarray) -> float:
    return float(np.std(differences(found, reference)))


def pmfs_of(ensemble: Ensemble) -> dict[str, np.ndarray]:
    return {name: ensemble.pmf(name).free_energy for name in ensemble.names}


def mean_error(ensemble: Ensemble, references: Iterable[np.ndarray]) -> float:
    return float(np.mean(list(map(pmf_error, pmfs_of(ensemble).values(), references))))


def mean_and_range(values: Sequence[float], digits: str = ".2f") -> str:
    mean = format(statistics.mean(values), digits)
    return (
        mean if len(values) == 1 else f"{mean} ({min(values):{digits}} to {max(values):{digits}})"
    )
