"""Put off Ctrl-C and SIGTERM until the work so far is safe."""

import signal
import threading
from typing import Any, Self


class HeldSignals:
    """Within the block, signals wait for `deliver`, or for its end. A second Ctrl-C does not.

    Python handles signals in the main thread alone; elsewhere this does nothing.
    """

    def __init__(self, *kinds: signal.Signals) -> None:
        self.kinds = kinds if threading.current_thread() is threading.main_thread() else ()
        self.pending: list[int] = []
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        for kind in self.kinds:
            # None is a handler from outside Python, which could not be put back.
            if signal.getsignal(kind) not in (signal.SIG_IGN, None):
                self._handlers[kind] = signal.signal(kind, self._hold)
        return self

    def __exit__(self, *error: Any) -> None:
        while self._handlers:
            signal.signal(*self._handlers.popitem())
        while self.pending:
            signal.raise_signal(self.pending.pop(0))

    def deliver(self) -> None:
        """Let the waiting signals act. Returns only if their handlers let the program go on."""
        if self.pending:
            self.__exit__()
            self.__enter__()

    def _hold(self, kind: int, frame: Any) -> None:
        if kind not in self.pending:
            self.pending.append(kind)
        elif kind == signal.SIGINT:
            self.deliver()


def interruptions(hold: bool) -> HeldSignals:
    """Holds Ctrl-C and SIGTERM, if there is anything to save."""
    return HeldSignals(signal.SIGINT, signal.SIGTERM) if hold else HeldSignals()
