"""SIGTERM and Ctrl-C: stop at once, or, while training, once the step has been checkpointed."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import NoReturn

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
Handler = Callable[[int, FrameType | None], None]


class Stopped(BaseException):
    """Not a KeyboardInterrupt, which Lightning would turn into an exit status of 1."""

    def __init__(self, number: int) -> None:
        super().__init__(signal.Signals(number).name)
        self.number = number

    def end(self) -> NoReturn:
        """As Python would have, had the signal not been handled."""
        if self.number == signal.SIGINT:
            raise KeyboardInterrupt from None
        raise SystemExit(128 + self.number) from None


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
        _install(self._handle)

    def ignore(self) -> None:
        """For a process that is about to end anyway."""
        _install(lambda number, frame: None)


def _install(handler: Handler) -> None:
    if threading.current_thread() is threading.main_thread():
        for number in _SIGNALS:
            if signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, handler)


@contextmanager
def handling_stop_signals(handler: Handler) -> Iterator[None]:
    before = {number: signal.getsignal(number) for number in _SIGNALS}
    _install(handler)
    try:
        yield
    finally:
        for number, own in before.items():
            if own is not None and signal.getsignal(number) != own:
                signal.signal(number, own)


@contextmanager
def stop_signals() -> Iterator[StopSignals]:
    signals = StopSignals()
    with handling_stop_signals(signals._handle):
        yield signals
