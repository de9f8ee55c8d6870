"""Progress on stderr: a bar on a terminal, otherwise plain lines."""

import math
import sys
import time
from collections.abc import Callable
from typing import Any

from tqdm import tqdm

from ..io.progress import terminal_bar
from ..metadynamics import TTMetadynamics

_LONGEST_SILENCE = 600.0


class Progress:
    """`seconds_left` tells how long the engine's current run has to go."""

    def __init__(
        self, metad: TTMetadynamics, time_unit: str, seconds_left: Callable[[], float]
    ) -> None:
        self._metad, self._seconds_left = metad, seconds_left
        self._speed_unit = (1e-3, "ns") if time_unit == "ps" else (1.0, time_unit)
        self._bar: Any = None
        self._on_terminal = sys.stderr.isatty()
        self._interval = 0.3 if self._on_terminal else 5.0
        self._began: tuple[float, float] | None = None
        self._shown = 0.0

    def update(self, step: int, simulated: float) -> None:
        now = time.monotonic()
        if self._began is None:
            self._began, self._shown = (now, simulated), now
        if now - self._shown < self._interval:
            return
        self._shown, left = now, self._seconds_left()
        left = left if math.isfinite(left) else 0.0  # unknown before a run's first step
        text = self._describe(step, simulated, f"{tqdm.format_interval(left)} left")
        if not self._on_terminal:
            self._interval = min(1.5 * self._interval, _LONGEST_SILENCE)
            print(text, file=sys.stderr, flush=True)
            return
        if self._bar is None:
            self._bar = terminal_bar(total=1.0, bar_format="{percentage:3.0f}%|{bar}| {desc}")
        self._bar.n = (now - self._began[0]) / (now - self._began[0] + max(left, 0.0))
        self._bar.set_description_str(text)

    def finish(self, step: int, simulated: float) -> None:
        if self._bar is not None:
            self._bar.close()
        if self._began is not None:
            print(self._describe(step, simulated, "ended"), file=sys.stderr, flush=True)

    def _describe(self, step: int, simulated: float, status: str) -> str:
        assert self._began is not None
        scale, unit = self._speed_unit
        days = max(time.monotonic() - self._began[0], 1e-9) / 86400
        speed = (simulated - self._began[1]) * scale / days
        rate = f"{speed:,.0f}" if speed >= 100 else f"{speed:.3g}"
        parts, metad = [f"step {step}", f"{rate} {unit}/day", status], self._metad
        if metad.hills_until_compression() < math.inf:
            ranks = metad.ranks or [1]
            shown = " ".join(map(str, ranks)) if len(ranks) < 4 else f"up to {max(ranks)}"
            parts += [f"{metad.n_hills} hills", f"ranks {shown}"]
        elif metad.bias.terms:
            parts.append(f"{metad.n_hills} hills" if metad.n_hills else "parallel bias alone")
        return ", ".join(parts)
