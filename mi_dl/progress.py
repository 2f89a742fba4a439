"""Progress bars, on standard error and only where someone is watching."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress


@contextmanager
def progress_bar(label: str, total: int | None) -> Iterator[Callable[..., None]]:
    """Yield a function that takes rich's `advance`, `completed` and `total`."""
    console = Console(stderr=True)
    wanted = console.is_terminal and logging.getLogger("mi_dl").isEnabledFor(logging.INFO)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=console, transient=True, disable=not wanted) as progress:
        task = progress.add_task(label, total=total)
        yield lambda **changes: progress.update(task, **changes)
