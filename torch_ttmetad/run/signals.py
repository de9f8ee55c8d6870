"""Turning SIGTERM and Ctrl-C into a clean stop."""

import signal
import threading
from typing import Any

_DEFAULT_HANDLERS = (signal.SIG_DFL, signal.default_int_handler)


class StopSignals:
    """While in force, a signal is only noted, and the run stops at its next synchronisation.

    spares_users_handlers: for a program of the user's, which may deal with a signal itself, and
        may do anything between steps; so a second Ctrl-C interrupts it at once.
    """

    def __init__(self, spares_users_handlers: bool) -> None:
        self._spares = spares_users_handlers
        self._previous: dict[signal.Signals, Any] = {}
        self.received: set[int] = set()

    def __enter__(self) -> None:
        if threading.current_thread() is not threading.main_thread() or self._previous:
            return
        for number in (signal.SIGTERM, signal.SIGINT):
            if not self._spares or signal.getsignal(number) in _DEFAULT_HANDLERS:
                self._previous[number] = signal.signal(number, self._request) or signal.SIG_DFL

    def __exit__(self, *_: object) -> None:
        while self._previous:
            number, handler = self._previous.popitem()
            if not self._spares or signal.getsignal(number) == self._request:
                signal.signal(number, handler)

    def _request(self, number: int, _: object) -> None:
        if self._spares and number == signal.SIGINT and number in self.received:
            raise KeyboardInterrupt
        self.received.add(number)
