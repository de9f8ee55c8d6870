"""Recording walkers that move as one tensor, with a restart file that the run keeps itself."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from ..errors import RunError
from ..forces.batch import Evaluation
from ..metadynamics import TTMetadynamics
from ..store.batch_restart import read_restart, restart_path, write_restart
from .recording import Recording, Sample

_SECONDS_BETWEEN_RESTARTS = 60.0


def sample_of(metad: TTMetadynamics, found: Evaluation, step: int) -> Sample:
    """On the host, with periodic values wrapped into their bounds."""
    parts = (found.values, found.bias, found.energy)
    values, bias, energy = (part.double().cpu().numpy().copy() for part in parts)
    if not all(np.isfinite(array).all() for array in (values, bias, energy)):
        raise RunError(f"step {step}: a walker is at NaN or infinity; lower the timestep")
    for column, axis in zip(values.T, metad.all_axes, strict=True):
        if axis.periodic:
            column[:] = (column - axis.lower) % axis.span + axis.lower
    terms = None if found.term_energies is None else found.term_energies.cpu().numpy()
    return Sample(values, bias, energy, terms)


class BatchRecording:
    """Drives an entered Recording, and saves the batch at the start, each minute and on request.

    evaluate: gives the bias of the present positions afresh.
    tensors: gives all that the engine needs to go on from the present step.
    """

    def __init__(
        self,
        recording: Recording,
        evaluate: Callable[[], Evaluation],
        tensors: Callable[[], Mapping[str, Tensor]],
    ) -> None:
        self._recording, self._evaluate, self._tensors = recording, evaluate, tensors
        self._path = restart_path(recording.options.out, recording.processes.walker)
        self._has_read = False

    def read(self, like: Mapping[str, Tensor]) -> tuple[int, dict[str, Tensor]]:
        """The last saved step and its tensors. To resume from them, call this before `begin`."""
        self._has_read = True
        return read_restart(self._path, like)

    def begin(self, metad: TTMetadynamics, step: int, timestep: float, **settings: Any) -> None:
        self._metad, self.step, self._timestep = metad, step, timestep
        self._recording.begin(
            metad,
            step,
            timestep,
            lambda: sample_of(metad, self._evaluate(), self.step),
            lambda: "to go on, run it again with resume=True",
            from_own_restart=self._has_read,
            **settings,
        )
        self._save()

    def count_step(self) -> bool:
        """Returns whether this step needs `advance`."""
        self.step += 1
        return self.step >= self._recording.recorder.next_event

    def advance(self, found: Evaluation) -> None:
        recorder = self._recording.recorder
        recorder.wants_restart_file = time.monotonic() - self._saved_at > _SECONDS_BETWEEN_RESTARTS
        self._recording.advance(self.step, self._timestep, sample_of(self._metad, found, self.step))

    def set_timestep(self, timestep: float) -> None:
        """For the steps from now on."""
        if timestep != self._timestep:
            self.advance(found := self._evaluate())
            self._timestep, sample = timestep, sample_of(self._metad, found, self.step)
            self._recording.recorder.begin(self.step, timestep, *sample)

    def save_if_due(self) -> None:
        """Call after `advance`."""
        recorder = self._recording.recorder
        if recorder.must_stop or recorder.restart_file_is_due:
            self._save()

    def finish(self) -> None:
        """After the last step."""
        self.advance(self._evaluate())
        self._save()

    def _save(self) -> None:
        recorder = self._recording.recorder
        recorder.flush()  # a restart file must never be ahead of the folder
        write_restart(self._path, self.step, self._tensors())
        self._saved_at, recorder.restart_file_is_due = time.monotonic(), False
