"""How the walkers used a ladder of temperatures, and reasons not to trust it."""

from dataclasses import dataclass

import numpy as np

from ..store.text_formats import BROKEN_BOND, CIS_PEPTIDE, MELTED
from .landscape.basins import FEW_ARRIVALS, count_arrivals
from .weights import WeightedRun

_CHANGES = {
    BROKEN_BOND: "a bond is broken",
    CIS_PEPTIDE: "a peptide bond has flipped between trans and cis",
    MELTED: "the crystal has melted, or lost its lattice",
}
_LASTING = 0.25  # of the frames at a walker's end, or of the weight
_FEWEST_COLD = 0.2  # of the time that the coldest rung should get
_SAMPLES = 20_000


@dataclass(frozen=True)
class LadderUse:
    """Arrays have an entry for each rung, from cold to hot."""

    kT: np.ndarray
    shares: np.ndarray  # of the time
    aims: np.ndarray
    round_trips: int  # of all walkers, between the mean energies of the two ends
    warnings: list[str]


def ladder_use(run: WeightedRun) -> LadderUse | None:
    """None without a ladder."""
    folder, frames = run.folder, run.frames
    if folder.empty_metad.ladder is None:
        return None
    metad = folder.new_metadynamics()
    folder.restore(metad)
    assert metad.ladder is not None
    energies = frames.potential * metad.kT
    sample = np.random.default_rng(0).permutation(energies)[:_SAMPLES]
    _, chances, scales = metad.ladder.mixture(sample)
    shares, aims = chances.mean(0), metad.ladder.aims()
    cold, hot = sample @ chances[:, [0, -1]] / np.maximum(chances[:, [0, -1]].sum(0), 1e-300)
    ends = np.select([energies < cold, energies > hot], [0, 1], -1)
    trips = count_arrivals(ends, frames.walker, 2)[0]
    if (shares / aims)[[0, -1]].min() < 0.01:  # an end that it never reached has no mean
        trips = 0
    warnings = []
    if trips < FEW_ARRIVALS or shares[0] < _FEWEST_COLD * aims[0]:
        warnings.append(
            f"the walkers seldom came back to the cold end of the ladder (round trips: {trips}; "
            f"{shares[0]:.0%} of the time there); run longer, or lower max_temperature"
        )
    last = frames.time >= np.quantile(frames.time, 1 - _LASTING)
    for kind, words in _CHANGES.items():
        has_changed = frames.changes & kind > 0
        unchanged = np.bincount(frames.walker[last], ~has_changed[last])
        is_lasting = (unchanged[np.unique(frames.walker[last])] == 0).any()
        if is_lasting or run.weights @ has_changed > _LASTING:
            warnings.append(
                f"heat has changed the system for good: {words} in {has_changed.mean():.0%} of the "
                f"frames, which carry {run.weights @ has_changed:.0%} of the weight; lower "
                "max_temperature"
            )
    return LadderUse(metad.kT / scales, shares, aims, trips, warnings)
