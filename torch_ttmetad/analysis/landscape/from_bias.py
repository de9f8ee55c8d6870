"""Free energies read from the bias itself, for a folder that holds hills but no dynamics."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp

from ...kernels.compiled_bias import CompiledBias
from ...store.run_folder import RunFolder, load
from ..frames import columns_of
from ..histograms import PMF, bin_centres, check_bins

_MOST_CVS = 3
_GRID_POINTS = 500_000


def has_no_dynamics(folder: RunFolder) -> bool:
    return folder.settings.engine == "plumed"


def is_read_from_bias(folder: RunFolder) -> bool:
    return has_no_dynamics(folder) and len(folder.axes) <= _MOST_CVS


def density_on_grid(
    folder: RunFolder, counts: Sequence[int] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Points (n, CVs), `counts` along each CV, and the log of the unbiased density at each."""
    metad, axes = load(folder.path), folder.axes
    counts = counts or [min(4096, int(_GRID_POINTS ** (1 / len(axes))))] * len(axes)
    lines = [
        bin_centres(np.linspace(a.lower, a.upper, n + 1)) for a, n in zip(axes, counts, strict=True)
    ]
    grid = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(axes))
    bias = CompiledBias(metad.bias, metad.walls, len(axes))(grid)[1]
    return grid, bias / (metad.kT * (1 - 1 / metad.bias_factor))


def pmf_from_bias(folder: RunFolder, names: Sequence[str], bins: int) -> PMF:
    """-g / (g - 1) V on a grid, averaged over each bin and the other CVs. It has no errors."""
    check_bins(bins, len(names))
    axes = folder.axes
    kept = columns_of(axes, names)
    order = kept + [k for k in range(len(axes)) if k not in kept]
    side = min(256, int(_GRID_POINTS ** (1 / len(axes))))
    fine = max(1, side // bins)
    hidden = min(side, max(16, 8 * _GRID_POINTS // (bins * fine) ** len(kept)))
    counts = [bins * fine if k in kept else hidden for k in range(len(axes))]
    log_density = density_on_grid(folder, counts)[1].reshape(counts).transpose(order)
    by_bin = log_density.reshape(*(bins, fine) * len(kept), -1)
    free_energy = -logsumexp(by_bin, axis=(*range(1, 2 * len(kept), 2), -1))
    return PMF(
        tuple(axes[k] for k in kept),
        tuple(bin_centres(np.linspace(axes[k].lower, axes[k].upper, bins + 1)) for k in kept),
        free_energy - free_energy.min(),
        np.full(free_energy.shape, math.nan),
    )
