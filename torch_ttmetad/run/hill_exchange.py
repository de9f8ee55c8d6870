"""The shared bias: walkers synchronise, pool their hills, and all apply the same change."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from ..errors import warn
from ..forces.sample import Sample
from ..metadynamics import Hills, TTMetadynamics
from ..store.checkpoints import load_arrays, state_arrays
from ..store.records import hill_dtype_of
from ..store.run_writer import HillWriter
from .processes import Processes

# Adds a hill where the engine has just evaluated the bias, and returns its heights, (1, heights).
LoneDeposit = Callable[[], np.ndarray]
Origin = tuple[int, int, float]  # of a hill: its walker, and that one's ticks and time


class Request(NamedTuple):
    """Where the walkers of one process want hills."""

    walker: int  # the first of its batch
    ticks: int
    time: float
    sample: Sample


class Message(NamedTuple):
    """What a process brings to a synchronisation."""

    is_ready: bool  # at a multiple of the pace, or finished
    is_finished: bool
    wants_stop: bool
    steps_until_sync: int  # that it asks for
    step: int
    request: Request | None
    wants_restart_file: bool = False


class HillExchange:
    """The k-th hills of all walkers make round k, whatever their step counters say."""

    def __init__(
        self,
        metad: TTMetadynamics,
        processes: Processes,
        writer: HillWriter | None,
        next_round: int,
    ) -> None:
        self._metad, self._processes, self._writer = metad, processes, writer
        self.next_round, self._has_checked_walkers = next_round, False
        self._dtype = hill_dtype_of(metad)

    def synchronise(
        self, message: Message, deposit_alone: LoneDeposit | None = None
    ) -> list[Message]:
        """A ready process comes back until all are ready, and then hills fall.

        `deposit_alone` is a shortcut for the only walker of a run. All its ranks must have one.
        """
        while True:
            messages = self._processes.gather(message)
            if all(m.is_ready for m in messages) or any(m.wants_stop for m in messages):
                if deposit_alone is None:
                    self._deposit(messages)
                elif (request := messages[0].request) is not None:
                    values = request.sample.values[:, : self._metad.bias.dimension]
                    self._metad.warn_if_outside(values)
                    origin = (request.walker, request.ticks, request.time)
                    self._log(values, deposit_alone(), [origin])
                    self._save_if_due()
                return messages
            if not message.is_ready:
                return messages

    def _deposit(self, messages: list[Message]) -> None:
        requests = [m.request for m in messages if m.request is not None]
        if not requests:
            return
        samples = [request.sample for request in requests]
        values = np.concatenate([sample.values for sample in samples])
        if self._writer is not None and not self._has_checked_walkers:
            self._has_checked_walkers = True
            _warn_about_walkers(values, {m.step for m in messages if m.request is not None})
        like = self._metad.geometry
        known = [s.term_energies for s in samples if s.term_energies is not None]
        energies = torch.from_numpy(np.concatenate(known)).to(like) if known else None
        biased = torch.from_numpy(values[:, : self._metad.bias.dimension].copy()).to(like)
        hills = self._metad.propose_hills(biased, energies)
        if potentials := [s.potential for s in samples if s.potential is not None]:
            hills = hills._replace(potential=torch.from_numpy(np.concatenate(potentials)))
        origins = [
            (r.walker + k, r.ticks, r.time) for r in requests for k in range(len(r.sample.values))
        ]
        self.apply(hills, origins, self._compress_on_root)

    def apply(self, hills: Hills, origins: list[Origin], compress: Callable[[], object]) -> None:
        """Log one round and add it to the bias."""
        potential = np.nan if hills.potential is None else hills.potential.cpu().numpy()
        self._log(hills.values.cpu().numpy(), hills.heights.cpu().numpy(), origins, potential)
        self._metad.apply_hills(hills, compress)
        self._save_if_due()

    def _log(
        self,
        values: np.ndarray,
        heights: np.ndarray,
        origins: list[Origin],
        potential: np.ndarray | float = np.nan,
    ) -> None:
        if self._writer is not None:
            records = np.empty(len(origins), self._dtype)
            records["walker"], records["clock"], records["time"] = zip(*origins, strict=True)
            records["round"] = self.next_round
            records["values"], records["heights"] = values, heights
            if self._metad.ladder is not None:
                records["potential"] = potential
            self._writer.append(records)
        self.next_round += 1

    def count_logged(self, rounds: int) -> None:
        """Of one hill each, which the engine has logged and added by itself."""
        self.next_round += rounds
        if self._writer is not None:
            self._writer.count_logged(rounds)

    def _save_if_due(self) -> None:
        if self._writer is not None:
            self._writer.save_if_due()

    def _compress_on_root(self) -> None:
        """So that different CPUs cannot let the copies drift apart."""

        def compress() -> dict[str, np.ndarray]:
            self._metad.compress()
            return state_arrays(self._metad)

        state = self._processes.on_root(compress)
        if not self._processes.is_root:
            load_arrays(self._metad, state)


def _warn_about_walkers(values: np.ndarray, steps: set[int]) -> None:
    distinct = len(np.unique(values, axis=0))
    if distinct < len(values):
        warn(
            f"{len(values) - distinct} of the {len(values)} walkers are exact copies of another; "
            "give each its own seed or start (in LAMMPS, through the variable ${walker})"
        )
    if len(steps) > 1:
        warn(
            f"the walkers are at different steps ({sorted(steps)}), so their periodic restart "
            "files will not match; put reset_timestep after minimize",
            bears_on_results=False,
        )
