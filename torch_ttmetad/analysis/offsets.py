"""The growing offset c(t) of the bias, from the samples alone.

exp(-c(t)) is the unbiased average of exp(-V(s, t)), and that average is taken with weights
that contain c itself, so the two are iterated (ITRE: Giberti et al., 2020). Energies are in kT.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from ..io.progress import progress_bar
from ..kernels.compiled_bias import CompiledBias
from ..store.run_folder import RunFolder
from .frames import Frames

_NODES = 32
_SAMPLES = 12_000
_TOLERANCE = 1e-5
_MOST_ITERATIONS = 500


@dataclass(frozen=True)
class Offsets:
    """c at some counts of hills, and why it may be wrong, if it may."""

    hills: np.ndarray
    values: np.ndarray
    complaint: str | None = None

    def __call__(self, hills_seen: np.ndarray) -> np.ndarray:
        return np.interp(hills_seen, self.hills, self.values)

    def log_weights(self, bias: np.ndarray, hills_seen: np.ndarray) -> np.ndarray:
        return bias - self(hills_seen) + self.fade_in(hills_seen)

    def fade_in(self, hills_seen: np.ndarray) -> np.ndarray:
        """The log of a factor that rises from 0 to 1 over the first half of the hills.

        While the bias is young, walkers have not yet found the basins that c(t) averages over,
        and their frames would weigh too much. A factor of time alone keeps weights unbiased.
        """
        return 2 * np.log(np.minimum(1.0, (2 * hills_seen + 1) / (self.hills[-1] + 1)))


NO_OFFSETS = Offsets(np.zeros(1), np.zeros(1))


def past_biases(
    folder: RunFolder, hills: np.ndarray, counts: np.ndarray, frames: Frames
) -> tuple[np.ndarray, np.ndarray]:
    """The counts of hills that could be reached, and the bias after each at every frame."""
    reached, rows = [], []
    for count, metad in folder.history(hills, progress_bar("weighting", counts)):
        reached.append(count)
        bias = CompiledBias(metad.bias, metad.walls, frames.values.shape[1])(frames.values)[1]
        if metad.ladder is not None:
            bias = bias + metad.ladder.mixture(frames.potential * metad.kT)[0]
        rows.append(bias / metad.kT)
    return np.array(reached), np.array(rows)


def estimate_offsets(folder: RunFolder, hills: np.ndarray, frames: Frames) -> Offsets:
    first, last = int(frames.hills_seen[0]), int(frames.hills_seen[-1])
    if first == last:
        return NO_OFFSETS
    rng = np.random.default_rng(0)  # not a stride, which could fall in step with the walkers
    sample = frames[np.sort(rng.choice(len(frames), min(len(frames), _SAMPLES), replace=False))]
    # c rises fastest at the start.
    counts = np.linspace(np.sqrt(first), np.sqrt(last), _NODES + 1) ** 2
    nodes, biases = past_biases(folder, hills, counts.round().astype(int), sample)
    offsets = Offsets(nodes, np.zeros(len(nodes)))
    complaint = None
    for _ in range(_MOST_ITERATIONS):
        log_weights = offsets.log_weights(sample.bias, sample.hills_seen)
        updated = logsumexp(log_weights) - logsumexp(log_weights - biases, axis=1)
        change = np.abs(updated - offsets.values).max()
        offsets = Offsets(nodes, updated)
        if change < _TOLERANCE:
            break
    else:
        complaint = (
            f"ITRE did not converge: after {_MOST_ITERATIONS} iterations the offset c(t) still "
            f"moves by {change:.1g} kT in each, so early and late frames may be weighted wrongly "
            "against each other; run longer, discard more, or compare with simple weights"
        )
    if folder.empty_metad.ladder is not None:  # heat finds the basins early
        return Offsets(nodes, offsets.values, complaint)
    # A basin that was found late had no bias earlier, which holds the earlier c down and gives
    # the trapped frames huge weights. So c may not rise faster than the bias over all frames did.
    mean_bias = biases.mean(axis=1)
    floor = offsets.values[-1] - (mean_bias[-1] - mean_bias)
    return Offsets(nodes, np.maximum(offsets.values, floor), complaint)
