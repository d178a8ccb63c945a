"""Put off Ctrl-C and SIGTERM until the work so far is safe."""

import signal
import threading
from typing import Self

import jax


class HeldSignals:
    """Within the block, signals wait for `deliver`, or for its end. A second Ctrl-C does not."""

    def __init__(self, *kinds: signal.Signals) -> None:
        # None is a handler from outside Python, which could not be put back.
        self.kinds = [k for k in kinds if signal.getsignal(k) not in (signal.SIG_IGN, None)]
        self.pending: list[int] = []

    def __enter__(self) -> Self:
        self._handlers = {kind: signal.signal(kind, self._hold) for kind in self.kinds}
        return self

    def __exit__(self, *error: object) -> None:
        while self._handlers:
            signal.signal(*self._handlers.popitem())
        while self.pending:
            signal.raise_signal(self.pending.pop(0))

    def deliver(self) -> None:
        """Let the waiting signals act. Returns only if their handlers let the program go on."""
        if self.pending:
            self.__exit__()
            self.__enter__()

    def _hold(self, kind: int, frame: object) -> None:
        if kind not in self.pending:
            self.pending.append(kind)
        elif kind == signal.SIGINT:
            self.deliver()


def interruptions(hold: bool) -> HeldSignals:
    """Holds Ctrl-C and SIGTERM, if there is anything to save. Only the main thread gets signals."""
    if not hold or threading.current_thread() is not threading.main_thread():
        return HeldSignals()
    if jax.distributed.is_initialized():  # JAX then takes SIGTERM itself, and the run goes on
        return HeldSignals(signal.SIGINT)
    return HeldSignals(signal.SIGINT, signal.SIGTERM)
