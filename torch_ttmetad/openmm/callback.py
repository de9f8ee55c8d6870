"""The function that OpenMM calls for the bias, and what becomes of it in a copy of the System.

OpenMM pickles that function once, when the force is made, and unpickles it for every copy. So the
pickle names the living callback, and holds the bias of that moment for where there is none.
"""

import io
import uuid
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from openmm import State, unit

from ..errors import RunError, library_message, warn
from ..forces.adapter import Adapter
from ..metadynamics import TTMetadynamics
from ..run.findings import Findings
from ..units import PLUMED_UNITS

Computation = Callable[[State], tuple[float, np.ndarray]]
_LIVING: "weakref.WeakValueDictionary[str, BiasCallback]" = weakref.WeakValueDictionary()


class BiasCallback:
    """A State of the CVs' particles -> the bias's energy and forces, in OpenMM's units."""

    def __init__(self, metad: TTMetadynamics, n_particles: int, is_periodic: bool) -> None:
        self.metad, self.is_periodic = metad, is_periodic
        self.adapter = Adapter(metad, PLUMED_UNITS, n_particles)
        self.n_calls, self.findings = 0, Findings()  # a run puts its own here
        self._token = uuid.uuid4().hex
        _LIVING[self._token] = self

    def __call__(self, state: State) -> tuple[float, np.ndarray]:
        self.n_calls += 1
        return self.compute(state, slice(None))

    def compute(self, state: State, rows: Any) -> tuple[float, np.ndarray]:
        """`rows` picks the CVs' particles from the State's."""
        positions = state.getPositions(asNumpy=True).value_in_unit(unit.nanometer)[rows]
        box = np.zeros((3, 3))
        if self.is_periodic:
            box = state.getPeriodicBoxVectors(asNumpy=True).value_in_unit(unit.nanometer)
        with self.findings:
            return self.adapter.compute(positions, box)[:2]

    def others(self) -> list["BiasCallback"]:
        """Every other callback in this process."""
        return [one for one in _LIVING.values() if one is not self]

    def __reduce__(self) -> tuple[Any, ...]:
        saved: bytes | str
        try:
            torch.save(self.metad, file := io.BytesIO())
            saved = file.getvalue()
        except Exception as error:  # pickle has many kinds
            saved = library_message(error)
        return restore_callback, (self._token, saved, self.adapter.n_atoms, self.is_periodic)


def restore_callback(
    token: str, saved: bytes | str, n_particles: int, periodic: bool
) -> Computation:
    """Serialised Systems name this function, so it keeps its path and its arguments.

    saved: the bias from `torch.save`, or why it could not be saved.
    """
    return _LIVING.get(token) or _SavedCallback(token, saved, n_particles, periodic)


class _SavedCallback:
    """Loads the bias at the first call, where OpenMM passes errors on."""

    def __init__(self, token: str, saved: bytes | str, n_particles: int, periodic: bool) -> None:
        self._saved, self._system = saved, (n_particles, periodic)
        self._token = token
        self._callback: BiasCallback | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return restore_callback, (self._token, self._saved, *self._system)

    def __call__(self, state: State) -> tuple[float, np.ndarray]:
        if self._callback is None:
            advice = "add a new MetadynamicsForce, with load(run folder), to a System without one"
            if isinstance(self._saved, str):
                raise RunError(
                    f"this System's bias could not be saved with it ({self._saved}); {advice}"
                )
            metad = torch.load(io.BytesIO(self._saved), weights_only=False)
            warn(
                f"this System holds its bias as it was when the force was made, with "
                f"{metad.n_hills} hills, since OpenMM saves nothing later; for more, {advice}"
            )
            self._callback = BiasCallback(metad, *self._system)
        return self._callback(state)
