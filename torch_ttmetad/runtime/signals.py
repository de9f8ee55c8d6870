"""Turning SIGTERM and Ctrl-C into a clean stop."""

import signal
import threading
from typing import Any

from .recorder import RunRecorder


class StopSignals:
    """While in force, a signal asks the session to stop at its next meeting."""

    def __init__(self, recorder: RunRecorder) -> None:
        self._recorder = recorder
        self._previous: dict[signal.Signals, Any] = {}

    def __enter__(self) -> None:
        if threading.current_thread() is threading.main_thread() and not self._previous:
            for number in (signal.SIGTERM, signal.SIGINT):
                self._previous[number] = signal.signal(number, self._request) or signal.SIG_DFL

    def __exit__(self, *_: object) -> None:
        while self._previous:
            signal.signal(*self._previous.popitem())

    def _request(self, *_: object) -> None:
        self._recorder.wants_stop = True
