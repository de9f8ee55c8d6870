"""Do the heights of the hills fit the energy unit and the temperature that they are read in?"""

import math

import numpy as np

from ..errors import warn
from ..units import BOLTZMANN, SIZES

_USUAL_HEIGHTS = (0.02, 10.0)  # in kT
_AGREEMENT = 0.1  # well above the effect of PLUMED's cutoff
_SCATTER = 0.03  # of the log heights' spread
_FEWEST_HILLS = 10


def tempering_kT(
    times: np.ndarray, rows: np.ndarray, periods: np.ndarray, bias_factor: float
) -> float | None:
    """kT in the file's own energy unit, from how a run's first hills shrink; None if unclear.

    A height is h exp(-V / (kT (g - 1))), and V is the sum of the earlier hills. `rows` hold
    centres, widths and the height.
    """
    count, heights = len(periods), rows[:, -1]
    if not math.isfinite(bias_factor) or len(rows) < _FEWEST_HILLS or heights.min() <= 0:
        return None
    squares = np.zeros((len(rows), len(rows)))
    for k, period in enumerate(periods):
        offsets = rows[:, k, None] - rows[:, k]
        squares += ((offsets - period * np.round(offsets / period)) / rows[:, count + k]) ** 2
    bias = (np.exp(-squares / 2) * (times[:, None] > times)) @ heights
    logs = np.log(heights)
    if logs.std() < 1e-3 or bias.std() == 0:
        return None
    slope, intercept = np.polyfit(bias, logs, 1)
    # Missing walkers, an earlier bias or another tempering rule all spoil the line.
    if slope >= 0 or (logs - slope * bias - intercept).std() > _SCATTER * logs.std():
        return None
    return float(-1 / (slope * (bias_factor - 1)))


def check_heights(tallest: float, own_kT: float | None, unit: str, temperature: float) -> None:
    """`tallest` and `own_kT` are numbers from the file, which is read in `unit`."""
    sizes = SIZES["energy"]
    kT = BOLTZMANN * temperature / sizes[unit]
    if own_kT is not None:
        if abs(own_kT / kT - 1) > _AGREEMENT:
            kelvin = {name: own_kT * size / BOLTZMANN for name, size in sizes.items()}
            likely = min(kelvin, key=lambda name: abs(math.log(kelvin[name] / temperature)))
            warn(
                f"the hills shrink as they would at {kelvin[likely]:.0f} K in {likely}, but are "
                f"read at {temperature:g} K in {unit}, so free energies in kT may be "
                f"{own_kT / kT:.2g} times the true ones; check --energy-unit and --temperature"
            )
    elif not _USUAL_HEIGHTS[0] <= tallest / kT <= _USUAL_HEIGHTS[1]:
        warn(
            f"the tallest hill, read as {tallest:.3g} {unit}, is {tallest / kT:.2g} kT, which is "
            "unusual; if the file has another unit, give --energy-unit"
        )
