"""Fetch a data set from PhysioNet: checked against its SHA-256 list, and resumable."""

import hashlib
import logging
import os
import re
import urllib.parse
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing
from pathlib import Path

from mi_dl.datasets.challenge import USED_FOLDERS
from mi_dl.datasets.http_client import Client, RequestFailed
from mi_dl.errors import DataError, UsageError
from mi_dl.storage import writing

DEFAULT_ADDRESS = "https://physionet.org/files"
DATA_SETS = {"ptb": "ptbdb/1.0.0", "ptb-xl": "ptb-xl/1.0.3", "challenge": "challenge-2021/1.0.3"}
_CHECKSUMS = "SHA256SUMS.txt"
_MAX_LIST_BYTES = 1 << 26
_CONNECTIONS = 4
_PAUSES_SECONDS = (0.25, 0.5, 1, 2, 4, 8, 16)
# The first request is less patient, as a wrong address is the likelier cause.
_FIRST_PAUSES = 5
_COPIES_TRIED = 3
_LISTED = 10

logger = logging.getLogger(__name__)


def parse_checksums(text: str, source: str) -> dict[str, str]:
    """Map each listed file to its digest, refusing a name that could leave the folder."""
    files = {}
    for number, line in enumerate(text.splitlines(), start=1):
        if not line.strip():
            continue
        match = re.fullmatch(r"([0-9a-fA-F]{64})\s+\*?(?:\./)?(.+)", line.strip())
        if not match:
            raise DataError(f"{source}, line {number}: not a SHA-256 list. Check --url.")
        name = match[2]
        if re.search(r"[\\:\x00-\x1f]", name) or {"", ".", ".."} & set(name.split("/")):
            raise DataError(
                f"{source}, line {number}: {name!r} would be written outside the folder. "
                "Nothing was downloaded; use a server that you trust."
            )
        files[name] = match[1].lower()
    if not files:
        raise DataError(f"{source}: lists no files. Check --url.")
    return files


def _matches(path: Path, digest: str) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest() == digest


def _append_rest(client: Client, url: str, partial: Path) -> None:
    have = partial.stat().st_size if partial.exists() else 0
    with client.get(url, have) as (resumed, chunks), partial.open("ab" if resumed else "wb") as out:
        out.writelines(chunks)


def _fetch(client: Client, url: str, target: Path, digest: str) -> None:
    partial = target.with_name(target.name + ".part")
    with writing(target):
        if _matches(target, digest):
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        for _ in range(_COPIES_TRIED):
            client.persist(lambda: _append_rest(client, url, partial), _PAUSES_SECONDS)
            if _matches(partial, digest):
                partial.replace(target)
                return
            partial.unlink(missing_ok=True)
    raise RequestFailed("its checksum is wrong")


def _read_start(client: Client, url: str, size: int) -> bytes:
    content = bytearray()
    with client.get(url) as (_, chunks):
        while len(content) < size and (chunk := next(chunks, b"")):
            content += chunk
    return bytes(content)


def _file_list(client: Client, base: str) -> dict[str, str]:
    url, pauses = f"{base}/{_CHECKSUMS}", _PAUSES_SECONDS[:_FIRST_PAUSES]
    try:
        content = client.persist(lambda: _read_start(client, url, _MAX_LIST_BYTES), pauses)
    except RequestFailed as error:
        raise DataError(f"{url}: cannot fetch ({error}). Check the network, or --url.") from error
    return parse_checksums(content.decode(errors="replace"), url)


def _check_server(client: Client, base: str) -> None:
    """Tell an outage from one bad file, so as not to wait in vain for each of thousands."""
    try:
        client.persist(lambda: _read_start(client, f"{base}/{_CHECKSUMS}", 1), _PAUSES_SECONDS)
    except RequestFailed as error:
        raise DataError(
            f"{base}: no longer answers ({error}). Check the network, then run the command "
            "again to resume."
        ) from error


def _fetch_all(
    client: Client,
    base: str,
    files: Mapping[str, str],
    folder: Path,
    on_progress: Callable[[int, int], None],
) -> dict[str, str]:
    """Return the cause for each file that could not be fetched."""
    failures = {}

    def fetch(name: str) -> None:
        try:
            _fetch(client, f"{base}/{urllib.parse.quote(name)}", folder / name, files[name])
        except RequestFailed as failure:
            if failure.passing:
                _check_server(client, base)
            if not client.stopped:
                logger.warning("%s: not downloaded (%s).", name, failure)
                failures[name] = str(failure)

    # Tables come first, so that an unfinished download is already a data set.
    names = sorted(files, key=lambda name: ("/" in name, name))
    pool = ThreadPoolExecutor(_CONNECTIONS)
    try:
        fetching = [pool.submit(fetch, name) for name in names]
        for done, future in enumerate(as_completed(fetching), start=1):
            future.result()
            on_progress(done, len(names))
    finally:
        client.stop()
        pool.shutdown(cancel_futures=True)
    return failures


def _is_wanted(name: str, data_set: str, rate: int | None) -> bool:
    if data_set == "challenge":
        return name.startswith(USED_FOLDERS)
    other_rate = {100: ("records500/",), 500: ("records100/",)}.get(rate or 0, ())
    return name != _CHECKSUMS and not name.startswith(other_rate)


def download(
    data_set: str,
    folder: Path,
    address: str | None = None,
    rate: int | None = None,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> int:
    """Fetch what `folder` lacks and return the number of files. `rate` keeps one of PTB-XL's."""
    address = address or os.environ.get("MI_DL_DOWNLOAD_URL") or DEFAULT_ADDRESS
    if urllib.parse.urlsplit(address).scheme not in ("http", "https"):
        raise UsageError(f"The download address must start with https:// or http://: {address}")
    base = f"{address.rstrip('/')}/{DATA_SETS[data_set]}"
    with closing(Client(_CONNECTIONS)) as client:
        listed_files = _file_list(client, base).items()
        files = {name: digest for name, digest in listed_files if _is_wanted(name, data_set, rate)}
        if not files:
            raise DataError(f"{base}/{_CHECKSUMS}: lists no records of {data_set}. Check --url.")
        failures = _fetch_all(client, base, files, folder, on_progress)
    if failures:
        listed = [f"  {name}: {failures[name]}" for name in sorted(failures)[:_LISTED]]
        listed += ["  and the others named above"] * (len(failures) > _LISTED)
        summary = (
            f"{base}: {len(failures)} of {len(files)} files were not downloaded; the rest are "
            "whole. Run the command again to fetch them, perhaps with another --url."
        )
        raise DataError("\n".join([summary, *listed]))
    return len(files)
