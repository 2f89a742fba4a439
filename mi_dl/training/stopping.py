"""SIGTERM and Ctrl-C: stop at once, or, while training, once the step has been checkpointed."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Stopped(BaseException):
    """Not a KeyboardInterrupt, which Lightning would turn into an exit status of 1."""

    def __init__(self, number: int) -> None:
        super().__init__(signal.Signals(number).name)
        self.number = number


class StopSignals:
    """`received` is the signal that waits to be acted on, or 0."""

    def __init__(self) -> None:
        self.received = 0
        self._deferring = False

    def _handle(self, number: int, frame: FrameType | None) -> None:
        # A second Ctrl-C means now. A second SIGTERM is only a launcher passing the first one on.
        if not self._deferring or (self.received and number == signal.SIGINT):
            raise Stopped(number)
        self.received = number

    def install(self, deferring: bool) -> None:
        self._deferring = deferring
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                if signal.getsignal(number) != signal.SIG_IGN:
                    signal.signal(number, self._handle)


@contextmanager
def stop_signals() -> Iterator[StopSignals]:
    signals = StopSignals()
    before = {number: signal.getsignal(number) for number in _SIGNALS}
    signals.install(deferring=False)
    try:
        yield signals
    finally:
        for number, handler in before.items():
            if handler is not None and signal.getsignal(number) != handler:
                signal.signal(number, handler)
