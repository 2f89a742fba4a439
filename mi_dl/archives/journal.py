"""The outcomes of an unfinished batch, kept beside its table so that a second start can go on.

SQLite keeps whole entries whenever the process is killed, and keeps a second process out.
"""

import hashlib
import json
import logging
import os
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mi_dl.about import __version__
from mi_dl.archives.outcomes import Item, Step, refusal
from mi_dl.archives.st_facts import StFacts, can_meet_rule
from mi_dl.errors import RecordError, StorageError, UsageError
from mi_dl.inference.prediction import Prediction
from mi_dl.records.record import Record
from mi_dl.records.source import Source
from mi_dl.storage import check_version, writing
from mi_dl.targets.infarction import MI, SITE

FORMAT_VERSION = 3
_VERSION = "version of mi_dl"
_SET_UP = """
PRAGMA locking_mode = EXCLUSIVE;
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
CREATE TABLE IF NOT EXISTS settings (content);
CREATE TABLE IF NOT EXISTS outcomes (item, number, content, PRIMARY KEY (item, number));
CREATE TABLE IF NOT EXISTS finished (item PRIMARY KEY);
"""

logger = logging.getLogger(__name__)


def journal_path(table: Path) -> Path:
    return table.with_name(f".{table.name[:200]}.progress")


def item_key(item: Item, place: int) -> str:
    """Changes when the recording does, or its `place` in the batch."""
    facts: list[object] = [place]
    if isinstance(item, Record):
        with suppress(TypeError, ValueError):  # it is refused in turn
            signal = np.ma.filled(np.ma.asarray(item.signal, np.float32), np.nan)
            facts += [signal.shape, hashlib.sha256(signal.tobytes()).hexdigest()]
        facts.append(replace(item, signal=np.empty(0)))
    else:
        facts.append(item)
        with suppress(OSError):
            for file in Source(item).files():
                status = file.stat()
                facts += [os.path.realpath(file), status.st_size, status.st_mtime_ns]
    return hashlib.sha256(ascii(facts).encode()).hexdigest()


def _upgraded(fields: dict[str, Any]) -> dict[str, Any]:
    """A prediction of formats 1 and 2 has the fields of MI alone."""
    if "labels" in fields:
        return fields
    sites = fields["site_probabilities"]
    return fields | {
        "probabilities": {MI.name: fields["mi_probability"]} | ({SITE: sites} if sites else {}),
        "labels": {MI.name: fields["mi"]} | ({SITE: fields["site"]} if sites else {}),
        "thresholds": {MI.name: fields["threshold"]},
    }


class Journal:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def is_finished(self, key: str) -> bool:
        return bool(
            self._database.execute("SELECT 1 FROM finished WHERE item = ?", [key]).fetchall()
        )

    def steps(self, key: str) -> Iterator[Step]:
        """A window from format 1 has no `st`."""
        query = "SELECT content FROM outcomes WHERE item = ? ORDER BY number"
        for (content,) in self._database.execute(query, [key]):
            fields = json.loads(content)
            st = StFacts(*facts) if (facts := fields.pop("st", None)) else None
            outcome = refusal(**fields) if "message" in fields else Prediction(**_upgraded(fields))
            if st is None and isinstance(outcome, Prediction) and outcome.start is None:
                # Behind X, Y and Z there may well have been all standard leads.
                st = StFacts("X" in outcome.leads or can_meet_rule(outcome.leads))
            yield Step(outcome, st)

    def add(self, key: str, number: int, step: Step) -> None:
        outcome = step.outcome
        fields = vars(outcome)
        if isinstance(outcome, RecordError):
            fields = {"message": str(outcome), "name": outcome.record, "start": outcome.start}
        row = [key, number, json.dumps(fields | {"st": step.st})]
        self._database.execute("INSERT OR REPLACE INTO outcomes VALUES (?, ?, ?)", row)

    def finish(self, key: str) -> None:
        self._database.execute("INSERT OR IGNORE INTO finished VALUES (?)", [key])


def _check_settings(database: sqlite3.Connection, path: Path, settings: Mapping[str, Any]) -> None:
    own = json.dumps(
        {"format_version": FORMAT_VERSION, _VERSION: __version__, **settings}, default=str
    )
    if database.execute("SELECT 1 FROM outcomes LIMIT 1").fetchall():
        ((content,),) = database.execute("SELECT content FROM settings")
        before, now = json.loads(content), json.loads(own)
        check_version(path, before.get("format_version"), FORMAT_VERSION)
        if changed := [key for key in settings if before.get(key) != now[key]]:
            raise UsageError(
                f"{path}: holds an unfinished batch with another {' and '.join(changed)}. Repeat "
                "that command to finish it, choose another --csv, or delete this file."
            )
        if before.get(_VERSION) != __version__:
            logger.warning(
                "%s: mi_dl %s began this batch, and what it scored is kept. To have %s score it "
                "all, stop, delete this file and start again.",
                *(path, before.get(_VERSION), __version__),
            )
        if before["format_version"] < FORMAT_VERSION:
            # The windows of format 1 have yet to get their ST levels.
            if before["format_version"] == 1 and before.get("--window"):
                database.execute("DELETE FROM finished")
            database.execute("UPDATE settings SET content = ?", [own])
    else:
        database.execute("DELETE FROM settings")
        database.execute("INSERT INTO settings VALUES (?)", [own])


@contextmanager
def open_journal(table: Path, settings: Mapping[str, Any]) -> Iterator[Journal]:
    """It is deleted once the block has succeeded."""
    path = journal_path(table)
    with writing(table):
        path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with closing(sqlite3.connect(path, timeout=0, isolation_level=None)) as database:
            database.executescript(_SET_UP)
            _check_settings(database, path, settings)
            yield Journal(database)
    except sqlite3.Error as error:
        remedy = {
            "SQLITE_BUSY": "Another process is writing this table: wait, or choose another --csv.",
            "SQLITE_NOTADB": "Delete it to start the batch anew.",
            "SQLITE_CORRUPT": "Delete it to start the batch anew.",
        }.get(error.sqlite_errorname, "Check the folder and the disk, then run the command again.")
        raise StorageError(
            f"{path}: cannot keep the batch's progress ({error}). {remedy}"
        ) from error
    path.unlink(missing_ok=True)
