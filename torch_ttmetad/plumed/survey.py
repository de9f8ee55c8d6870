"""Passes over HILLS files, in bounded memory."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..io.files import PathLike
from .hills_reader import HillsChunk, read_hills

_MOST_ROWS = 50_000  # hill centres kept as COLVAR rows
_EARLIEST = 500
_BATCH = 5_000


def _rows(chunk: HillsChunk) -> np.ndarray:
    return np.column_stack([chunk.centres, chunk.sigma, chunk.heights])


class Survey:
    """The first pass: what the hills are like, an even sample of them, and the earliest.

    sample: rows of time and centres.  earliest: rows of time, centres, widths and height.
    """

    names: tuple[str, ...]
    periods: dict[str, tuple[float, float]]
    interval: tuple[float, float] | None
    earliest: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    narrowest: np.ndarray
    widest: np.ndarray

    def __init__(self, paths: Sequence[PathLike]) -> None:
        self._paths = paths
        self._first: HillsChunk | None = None
        self.counts = [0] * len(paths)
        extremes = []
        self.sample, stride = np.zeros((0, 0)), 1
        self.tallest, earliest = 0.0, []
        for k, chunk in self._chunks():
            if self.counts[k] < _EARLIEST:
                earliest.append(np.column_stack([chunk.times, _rows(chunk)])[:_EARLIEST].copy())
            extremes += [of([chunk.centres, chunk.sigma], axis=1) for of in (np.min, np.max)]
            rows = np.column_stack([chunk.times, chunk.centres])[
                -sum(self.counts) % stride :: stride
            ]
            self.sample = np.concatenate([self.sample.reshape(-1, rows.shape[1]), rows])
            if len(self.sample) > _MOST_ROWS:
                self.sample, stride = self.sample[::2], 2 * stride
            self.counts[k] += len(chunk.times)
            self.bias_factor, self.height = chunk.bias_factor, float(np.abs(chunk.heights).max())
            self.tallest = max(self.tallest, self.height)
        if self._first is None:
            raise InputError(f"{paths[0]}: expected hills, found only a header")
        self.names, self.periods = self._first.names, self._first.periods
        self.interval, merged = self._first.interval, np.concatenate(earliest)
        self.earliest = merged[np.argsort(merged[:, 0], kind="stable")[:_EARLIEST]]
        self.lowest, self.narrowest = np.min(extremes, 0)
        self.highest, self.widest = np.max(extremes, 0)

    def _chunks(self) -> Iterator[tuple[int, HillsChunk]]:
        for k, path in enumerate(self._paths):
            for chunk in read_hills(path):
                first = self._first = self._first or chunk
                if sorted(chunk.names) != sorted(first.names) or chunk.periods != first.periods:
                    raise InputError(
                        f"{path}: expected hills along {list(first.names)} with periods "
                        f"{first.periods}, found {list(chunk.names)} with {chunk.periods}"
                    )
                if chunk.interval != first.interval:
                    raise InputError(
                        f"{path}: expected the INTERVAL of the first hills, {first.interval}, "
                        f"found {chunk.interval}"
                    )
                order = [chunk.names.index(name) for name in first.names]
                centres, sigma = chunk.centres[:, order], chunk.sigma[:, order]
                yield k, replace(chunk, centres=centres, sigma=sigma)

    def batches(self) -> Iterator[np.ndarray]:
        """Rows of centres, widths and height: those surveyed, though a file may have grown."""
        left, parts = list(self.counts), []
        for k, chunk in self._chunks():
            parts.append(_rows(chunk)[: left[k]])
            left[k] -= len(parts[-1])
            if sum(map(len, parts)) >= _BATCH:
                yield np.concatenate(parts)
                parts = []
        if sum(map(len, parts)):
            yield np.concatenate(parts)
