"""Progress bars, on standard error and only where someone is watching."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress


@contextmanager
def progress_bar(
    label: str, total: int | None, wanted: bool = False
) -> Iterator[Callable[..., None]]:
    """Yield a function that takes rich's `advance`, `completed` and `total`.

    Unless it is `wanted`, the bar shows only where the logger would.
    """
    console = Console(stderr=True, soft_wrap=True)
    wanted = wanted or logging.getLogger("mi_dl").isEnabledFor(logging.INFO)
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
