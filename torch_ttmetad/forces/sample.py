"""What a run records of a step."""

from typing import NamedTuple

import numpy as np

from ..store.text_formats import Energies


class Sample(NamedTuple):
    """The bias at one step of a batch of walkers, in the bias's units, on the host."""

    values: np.ndarray  # (batch, CVs): biased, then logged
    bias: Energies
    energy: Energies  # bias and walls
    term_energies: np.ndarray | None  # (batch, terms), where the kernel has them
    # Under a ladder, each (batch):
    potential: np.ndarray | None = None  # the engine's energy, unscaled
    scale: np.ndarray | None = None  # on its forces, if that is not the mean over the rungs
