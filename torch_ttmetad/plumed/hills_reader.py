"""Reading PLUMED's HILLS files in chunks."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..errors import InputError, abridged, warn
from ..io.files import PathLike, open_text

_CHUNK_ROWS = 10_000
_MULTIPLE_OF_PI = re.compile(r"([-+]?)([\d.]*)\*?pi(?:/([\d.]+))?", re.IGNORECASE)


@dataclass(frozen=True)
class HillsChunk:
    """Heights are as deposited: the factor g / (g - 1) of the stored ones is undone."""

    names: tuple[str, ...]
    periods: dict[str, tuple[float, float]]  # the bounds of each periodic CV
    times: np.ndarray
    centres: np.ndarray
    sigma: np.ndarray
    heights: np.ndarray
    bias_factor: float
    interval: tuple[float, float] | None  # outside it, the bias is level


class _Header:
    """A restart appends a new one, which may order its columns differently."""

    def __init__(self, fields: list[str], where: str) -> None:
        self.fields, self.where = fields, where
        self.settings: dict[str, str] = {}

    def names(self) -> tuple[str, ...]:
        action = self.settings.get("action", "")
        if action.upper().startswith("OPES") or "logweight" in self.fields:
            raise InputError(
                f"{self.where}: expected the hills of METAD, found a file of OPES, whose kernels "
                "estimate a probability and do not add up to a bias"
            )
        if self.settings.get("multivariate", "false").lower() == "true":
            raise InputError(
                f"{self.where}: multivariate hills are not products of one-dimensional Gaussians, "
                "so they cannot be compressed exactly; expected 'multivariate false'"
            )
        kernel = self.settings.get("kerneltype", "gaussian").lower()
        if kernel not in ("gaussian", "stretched-gaussian"):
            raise InputError(f"{self.where}: kerneltype: expected Gaussian hills, found '{kernel}'")
        names = tuple(name for name in self.fields if f"sigma_{name}" in self.fields)
        if not names or "height" not in self.fields:
            raise InputError(
                f"{self.where}: expected the FIELDS of a HILLS file (CVs, their sigmas, height), "
                f"found: {' '.join(self.fields)}"
            )
        known = {*names, *(f"sigma_{name}" for name in names), "time", "height", "biasf", "clock"}
        if unknown := [field for field in self.fields if field not in known]:
            warn(f"{self.where}: METAD writes no column '{unknown[0]}'; it is ignored")
        return names

    def _interval(self, names: tuple[str, ...]) -> tuple[float, float] | None:
        if not {"lower_int", "upper_int"} & self.settings.keys():
            return None
        low, high = self._bound("lower_int"), self._bound("upper_int")
        if len(names) > 1 or f"min_{names[0]}" in self.settings or not low < high:
            raise InputError(
                f"{self.where}: INTERVAL: expected a rising pair on one CV that is not periodic, "
                f"as in PLUMED, found {low:g} to {high:g} on {list(names)}"
            )
        return low, high

    def _bound(self, key: str) -> float:
        text = self.settings.get(key, "")
        try:
            if match := _MULTIPLE_OF_PI.fullmatch(text):
                return float(match[1] + (match[2] or "1")) * math.pi / float(match[3] or 1)
            return float(text)
        except (ValueError, ZeroDivisionError):
            raise InputError(
                f"{self.where}: SET {key}: expected a number, found '{text}'"
            ) from None

    def chunk(self, lines: list[str], numbers: list[int], path: PathLike) -> HillsChunk:
        names, count = self.names(), len(self.fields)
        try:
            table = np.loadtxt(lines, ndmin=2)
        except ValueError:
            table = np.array([_numbers_or_nan(line, count) for line in lines])
        if table.shape[1] != count:
            table = np.full((len(lines), count), np.nan)
        column = dict(zip(self.fields, table.T, strict=True))
        sigma = np.stack([column[f"sigma_{name}"] for name in names], axis=1)
        for row in np.flatnonzero(~(np.isfinite(table).all(1) & (sigma > 0).all(1))):
            raise InputError(
                f"{path}:{numbers[row]}: expected {count} finite numbers with each sigma above 0, "
                f"found: {abridged(lines[row], 80)}"
            )
        factor = column.get("biasf", np.ones(len(table)))
        periodic = [n for n in names if {f"min_{n}", f"max_{n}"} & self.settings.keys()]
        return HillsChunk(
            names,
            {name: (self._bound(f"min_{name}"), self._bound(f"max_{name}")) for name in periodic},
            column.get("time", np.zeros(len(table))),
            np.stack([column[name] for name in names], axis=1),
            sigma,
            column["height"] * np.where(factor > 1, 1 - 1 / np.maximum(factor, 1), 1.0),
            float(factor[-1]) if factor[-1] > 1 else math.inf,
            self._interval(names),
        )


def _numbers_or_nan(line: str, count: int) -> list[float]:
    try:
        row = [float(word) for word in line.partition("#")[0].split()]
    except ValueError:
        row = []
    return row if len(row) == count else [math.nan] * count


def read_hills(path: PathLike) -> Iterator[HillsChunk]:
    header: _Header | None = None
    lines: list[str] = []
    numbers: list[int] = []
    with open_text(path) as stream:
        for number, raw in enumerate(stream, 1):
            line = raw.strip().lstrip("\ufeff")  # joined files carry their marks along
            is_header = line.startswith("#!")
            if header and lines and (is_header or len(lines) == _CHUNK_ROWS):
                yield header.chunk(lines, numbers, path)
                lines, numbers = [], []
            if "\0" in line:
                raise InputError(
                    f"{path}:{number}: expected text, found NUL bytes, as after a crash"
                )
            if is_header:
                words = line[2:].split()
                if words[:1] == ["FIELDS"]:
                    header = _Header(words[1:], f"{path}:{number}")
                elif words[:1] == ["SET"] and len(words) > 2 and header:
                    header.settings[words[1]] = words[2]
            elif not line or line.startswith("#"):
                continue
            elif header is None:
                raise InputError(
                    f"{path}:{number}: expected '#! FIELDS ...' first, found: {abridged(line)}"
                )
            elif "#!" in line:
                raise InputError(
                    f"{path}:{number}: a restart's header follows a cut line; split them"
                )
            elif not raw.endswith("\n"):
                warn(f"{path}:{number}: the last line has no line end and is ignored, as in PLUMED")
            else:
                lines.append(line)
                numbers.append(number)
    if header is None:
        raise InputError(f"{path}: expected a HILLS file with a '#! FIELDS' line, found none")
    if lines:
        yield header.chunk(lines, numbers, path)
