"""Following, through a run with a ladder, what heat has changed since the heating began."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

from ..checks.heat import HeatWatch
from ..config.system import SystemAtoms
from ..errors import warn
from ..metadynamics import TTMetadynamics
from ..store.batch_restart import read_restart, write_restart

# The present positions (batch, atoms, 3) in angstrom, in the order of the IDs, and boxes.
Snapshot = Callable[[], tuple[np.ndarray, np.ndarray]]
_FEWEST_LOOKS = 8
_LASTING = 1 / 3  # of the run


class HeatLog:
    """Every rank of a walker takes each snapshot. Its leader has a `path`, and looks at them."""

    def __init__(self, system: SystemAtoms, snapshot: Snapshot) -> None:
        self._system, self._snapshot = system, snapshot
        self._watches: list[HeatWatch] = []
        self._looks: dict[tuple[int, int], int] = {}  # in a row, by walker and kind of change
        self._told: set[int] = set()
        self._latest = ""  # a change that the last look saw

    def begin(self, metad: TTMetadynamics, path: Path | None) -> None:
        """The last cold configuration is kept at `path`, for a resumed run to compare with."""
        self._metad, self._path, self._cold = metad, path, self._snapshot()
        self._is_kept = path is not None and path.exists()

    def _watch(self, path: Path) -> None:
        cold = dict(zip(("positions", "boxes"), map(torch.from_numpy, self._cold), strict=True))
        if self._is_kept:
            cold = read_restart(path, cold)[1]
        else:
            write_restart(path, 0, cold)
        for positions, box in zip(*cold.values(), strict=True):
            self._watches.append(
                HeatWatch(self._system, self._metad, positions.numpy(), box.numpy())
            )

    def look(self, step: int, rounds: int) -> np.ndarray:
        """Call once a round. Returns each walker's kinds of change, summed."""
        positions, boxes = self._snapshot()
        codes, before, self._looks = np.zeros(len(positions)), self._looks, {}
        assert self._metad.ladder is not None
        if not self._metad.ladder.has_heated():  # a lattice that melts by itself is meant to
            self._cold, self._is_kept = (positions.copy(), boxes.copy()), False
            return codes
        if self._path is not None and not self._watches:
            self._watch(self._path)
        if positions.shape[1] != len(self._system.ids):  # atoms have come or gone
            return codes
        self._latest = ""
        for walker, watch in enumerate(self._watches):
            for kind, words in watch.changes(positions[walker], boxes[walker]).items():
                codes[walker] += kind
                told = f"at step {step}, {words}"
                self._latest = self._latest or told
                looks = self._looks[walker, kind] = before.get((walker, kind), 0) + 1
                if looks >= max(_FEWEST_LOOKS, _LASTING * rounds) and kind not in self._told:
                    self._told.add(kind)
                    _tell(told)
        return codes

    def explain_failure(self) -> None:
        """A system that falls apart often stops its run before the change has lasted."""
        if self._latest and not self._told:
            _tell(self._latest)


def _tell(change: str) -> None:
    warn(f"heat seems to have changed the system for good: {change}; lower max_temperature")
