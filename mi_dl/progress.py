"""Progress bars, on standard error or in a notebook, and only where someone is watching."""

import html
import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from mi_dl.notebook import in_notebook

_SECONDS_BETWEEN_DRAWINGS = 0.2


@dataclass
class _NotebookBar:
    """Plain HTML, since rich's bar needs the notebook to have ipywidgets."""

    label: str
    total: float | None
    completed: float = 0

    def __post_init__(self) -> None:
        self._display = sys.modules["IPython"].display.DisplayHandle()
        self._display.display(self._drawing(), raw=True)

    def _drawing(self) -> dict[str, str]:
        self._drawn_at = time.monotonic()
        count = f"{self.completed:g}/{self.total:g}" if self.total else f"{self.completed:g}"
        value = f'value="{self.completed}" max="{self.total}"' if self.total else ""
        bar = f"{html.escape(self.label)} <progress {value}></progress> {count}"
        return {"text/plain": f"{self.label} {count}", "text/html": bar}

    def update(
        self, advance: float = 0, completed: float | None = None, total: float | None = None
    ) -> None:
        self.completed = (self.completed if completed is None else completed) + advance
        self.total = total or self.total
        if time.monotonic() - self._drawn_at >= _SECONDS_BETWEEN_DRAWINGS:
            self._display.update(self._drawing(), raw=True)

    def close(self) -> None:
        self._display.update({"text/plain": ""}, raw=True)


@contextmanager
def progress_bar(
    label: str, total: int | None, wanted: bool = False
) -> Iterator[Callable[..., None]]:
    """Yield a function that takes rich's `advance`, `completed` and `total`.

    Unless it is `wanted`, the bar shows only where the logger would.
    """
    wanted = wanted or logging.getLogger("mi_dl").isEnabledFor(logging.INFO)
    if wanted and in_notebook():
        bar = _NotebookBar(label, total)
        try:
            yield bar.update
        finally:
            bar.close()
        return
    console = Console(stderr=True, soft_wrap=True)
    with Progress(
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        console=console,
        transient=True,
        disable=not (wanted and console.is_terminal),
        # rich prints what it redirects on standard error, which a pipe would then miss.
        redirect_stdout=bool(sys.stdout and sys.stdout.isatty()),
    ) as progress:
        task = progress.add_task(label, total=total)
        yield lambda **changes: progress.update(task, **changes)


class LogPrinter(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        stream = sys.stderr if record.levelno >= logging.WARNING else sys.stdout
        print(record.getMessage(), file=stream, flush=True)


@contextmanager
def progress_in_notebook() -> Iterator[None]:
    """There, show what the command line shows, unless the user has set our logger's level."""
    logger = logging.getLogger("mi_dl")
    if not in_notebook() or logger.level or logger.isEnabledFor(logging.INFO):
        yield
        return
    printer, propagates = LogPrinter(), logger.propagate
    logger.addHandler(printer)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(printer)
        logger.setLevel(logging.NOTSET)
        logger.propagate = propagates
