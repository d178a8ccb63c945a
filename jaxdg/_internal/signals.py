"""Put off Ctrl-C and SIGTERM until the work so far is safe."""

import ctypes
import signal
import sys
import threading
from typing import Any, Self


class HeldSignals:
    """Within the block, signals wait for `deliver`, or for its end. A second Ctrl-C does not.

    Python handles signals in the main thread alone; elsewhere this does nothing.
    """

    def __init__(self, *kinds: signal.Signals) -> None:
        self.kinds = kinds if threading.current_thread() is threading.main_thread() else ()
        self.pending: list[int] = []
        self._handlers: list[tuple[int, Any, Any]] = []

    def __enter__(self) -> Self:
        for kind in self.kinds:
            # None is a handler from outside Python, which could not be put back.
            if signal.getsignal(kind) not in (signal.SIG_IGN, None):
                action = _swap_action(kind, None)
                self._handlers.append((kind, signal.signal(kind, self._hold), action))
        return self

    def __exit__(self, *error: Any) -> None:
        while self._handlers:
            kind, handler, action = self._handlers.pop()
            signal.signal(kind, handler)
            _swap_action(kind, action)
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


def _swap_action(kind: int, new: Any) -> Any:
    """The system's record of what a signal does, as opaque bytes, which `new` then replaces.

    Python does not know of a handler that C has set since it started, such as JAX's for SIGTERM.
    """
    if sys.platform == "win32":
        return None
    old = ctypes.create_string_buffer(1024)  # more than any system's struct sigaction
    return old if ctypes.CDLL(None).sigaction(int(kind), new, old) == 0 else None


def interruptions(hold: bool) -> HeldSignals:
    """Holds Ctrl-C and SIGTERM, if there is anything to save."""
    return HeldSignals(signal.SIGINT, signal.SIGTERM) if hold else HeldSignals()
