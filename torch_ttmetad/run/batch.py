"""A run of walkers that move as one tensor, with a restart file that it keeps itself."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from ..errors import RunError
from ..forces.batch import Evaluation
from ..forces.sample import Sample
from ..metadynamics import TTMetadynamics
from ..store.batch_restart import read_restart, restart_path, write_restart
from .run import Run

_SECONDS_BETWEEN_RESTARTS = 60.0


class BatchRun(Run):
    """Counts the steps, and saves the batch at the start, each minute and at the end."""

    _has_read = False

    def read_batch(self, like: Mapping[str, Tensor]) -> tuple[int, dict[str, Tensor]]:
        """The last saved step and its tensors. To resume from them, call this first."""
        self._has_read = True
        return read_restart(restart_path(self.layout.path, self.processes.walker), like)

    def start_batch(
        self,
        metad: TTMetadynamics,
        step: int,
        timestep: float,
        evaluate: Callable[[], Evaluation],
        tensors: Callable[[], Mapping[str, Tensor]],
        **settings: Any,
    ) -> None:
        """As `start`.

        evaluate: gives the bias of the present positions afresh.
        tensors: gives all that the engine needs to go on from the present step.
        """
        self.step, self._timestep, self._evaluate, self._tensors = step, timestep, evaluate, tensors
        self.start(
            metad,
            step,
            timestep,
            lambda: self._sample_of(evaluate()),
            lambda: "to go on, run it again with resume=True",
            from_restart_file=self._has_read,
            **settings,
        )
        self._save()

    def count_step(self) -> bool:
        """Returns whether this step needs `advance_batch`."""
        self.step += 1
        return self.step >= self.next_event

    def advance_batch(self, found: Evaluation) -> None:
        self.wants_restart_file = time.monotonic() - self._saved_at > _SECONDS_BETWEEN_RESTARTS
        self.follow(self.step, self._timestep, self._sample_of(found))

    def set_timestep(self, timestep: float) -> None:
        """Change it for the steps from now on."""
        if timestep != self._timestep:
            self.advance_batch(found := self._evaluate())
            self._timestep = timestep
            self.begin(self.step, timestep, self._sample_of(found))

    def save_if_due(self) -> None:
        """Call after `advance_batch`."""
        if self.must_stop or self.restart_file_is_due:
            self._save()

    def finish_batch(self) -> None:
        """Call after the last step."""
        self.advance_batch(self._evaluate())
        self._save()

    def _save(self) -> None:
        self.output.flush()  # a restart file must never be ahead of the folder
        path = restart_path(self.layout.path, self.processes.walker)
        write_restart(path, self.step, self._tensors())
        self._saved_at, self.restart_file_is_due = time.monotonic(), False

    def _sample_of(self, found: Evaluation) -> Sample:
        """Move it to the host, and wrap periodic values into their bounds."""
        parts = (found.values, found.bias, found.energy)
        values, bias, energy = (part.double().cpu().numpy().copy() for part in parts)
        potential = None if found.potential is None else found.potential.double().cpu().numpy()
        if not all(
            np.isfinite(a).all() for a in (values, bias, energy, potential) if a is not None
        ):
            raise RunError(f"step {self.step}: a walker is at NaN or infinity; lower the timestep")
        for column, axis in zip(values.T, self.metad.all_axes, strict=True):
            if axis.periodic:
                column[:] = (column - axis.lower) % axis.span + axis.lower
        terms = None if found.term_energies is None else found.term_energies.cpu().numpy()
        return Sample(values, bias, energy, terms, potential)
