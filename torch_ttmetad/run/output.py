"""The files of a run that one process holds open."""

import time

import numpy as np

from ..forces.sample import Sample
from ..io.files import Appender
from ..metadynamics import TTMetadynamics
from ..store.run_folder import Layout
from ..store.run_writer import HillWriter
from ..store.text_formats import ColvarFormat
from ..store.timeline import Segment
from .processes import Processes

_SECONDS_BETWEEN_FLUSHES = 10.0


class Output:
    """The root writes the hills, and each walker's leader its COLVAR and timeline."""

    def __init__(
        self, layout: Layout, metad: TTMetadynamics, processes: Processes, batch: int, n_hills: int
    ) -> None:
        self._metad, self.colvar_format = metad, ColvarFormat(metad, batch)
        self.hills = HillWriter(layout, metad, n_hills) if processes.is_root else None
        self.colvar = self._timeline = None
        if processes.is_leader:
            self.colvar = Appender(
                layout.walker_path("COLVAR", processes.walker, processes.walkers)
            )
            self._timeline = Appender(layout.timeline_path(processes.walker))
        self._files = [file for file in (self.colvar, self._timeline, self.hills) if file]
        self._flushed_at = time.monotonic()
        self.changes = np.zeros(batch)  # what heat has done to each walker, as last seen

    def write_row(self, now: float, sample: Sample) -> None:
        if self.colvar is None:
            return
        columns = []
        if (ladder := self._metad.ladder) is not None:
            assert sample.potential is not None
            added, shares, scales = ladder.mixture(sample.potential)
            scale = shares @ scales if sample.scale is None else sample.scale
            columns = [sample.potential, added, scale, self.changes]
        self.colvar.write(self.colvar_format.lines(now, *sample[:3], columns))
        self._metad.warn_if_outside(sample.values)

    def write_segment(self, segment: Segment, values: np.ndarray | None, is_end: bool) -> None:
        if self._timeline is not None:
            known = np.full(len(self._metad.all_axes), np.nan) if values is None else values[-1]
            self._timeline.write(segment.to_record(known, is_end))

    def flush_if_due(self) -> None:
        if time.monotonic() - self._flushed_at > _SECONDS_BETWEEN_FLUSHES:
            self.flush()

    def flush(self) -> None:
        """Onto the disk, against a power cut."""
        self._flushed_at = time.monotonic()
        for file in self._files:
            file.sync()

    def close(self) -> None:
        for file in self._files:
            file.close()
