"""The folder through which a job's processes and the one that launched them talk, in JSON."""

import json
import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mi_dl.storage import write_text

_SECONDS_BETWEEN_LOOKS = 0.05


@dataclass(frozen=True)
class Mailbox:
    folder: Path

    def put(self, name: str, content: Any) -> None:
        write_text(self.folder / f"{name}.json", json.dumps(content))

    def get(self, name: str) -> Any:
        """None if nobody has put it."""
        path = self.folder / f"{name}.json"
        return json.loads(path.read_bytes()) if path.exists() else None

    def append(self, name: str, item: Any) -> None:
        with (self.folder / f"{name}.jsonl").open("ab", buffering=0) as stream:
            stream.write(json.dumps(item).encode() + b"\n")

    @contextmanager
    def following(
        self, name: str, take: Callable[[Any], None], meanwhile: Callable[[], None] = lambda: None
    ) -> Iterator[None]:
        """A thread gives `take` each item that is appended, until the block ends."""
        path, ended = self.folder / f"{name}.jsonl", threading.Event()

        def follow() -> None:
            with path.open("a+b") as stream:
                stream.seek(0)
                unfinished, last = b"", False
                while not last:
                    last = ended.wait(_SECONDS_BETWEEN_LOOKS)
                    *lines, unfinished = (unfinished + stream.read()).split(b"\n")
                    for line in lines:
                        take(json.loads(line))
                    meanwhile()

        thread = threading.Thread(target=follow, daemon=True)
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join()


class LogForwarder(logging.Handler):
    """Sends a process's log to the launching one, whose caller has chosen where it goes."""

    def __init__(self, mailbox: Mailbox) -> None:
        super().__init__()
        self._mailbox = mailbox

    def emit(self, record: logging.LogRecord) -> None:
        self._mailbox.append("log", [record.name, record.levelno, record.getMessage()])


def log_again(item: list[Any]) -> None:
    name, level, message = item
    logging.getLogger(name).log(level, "%s", message)
