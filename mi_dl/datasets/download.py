"""Fetch a data set from PhysioNet: checked against its SHA-256 list, and resumable."""

import hashlib
import http.client
import os
import re
import threading
import time
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from mi_dl.datasets.challenge import UNUSED_FOLDERS
from mi_dl.errors import DataError, UsageError
from mi_dl.storage import writing

DEFAULT_ADDRESS = "https://physionet.org/files"
DATA_SETS = {"ptb": "ptbdb/1.0.0", "ptb-xl": "ptb-xl/1.0.3", "challenge": "challenge-2021/1.0.3"}
_CHECKSUMS = "SHA256SUMS.txt"
_MAX_LIST_BYTES = 1 << 26
_ATTEMPTS = 3
_CONNECTIONS = 4
_TIMEOUT_SECONDS = 60
_NETWORK_ERRORS = (urllib.error.URLError, http.client.HTTPException, ConnectionError, TimeoutError)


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


def _append_rest(url: str, partial: Path) -> None:
    have = partial.stat().st_size if partial.exists() else 0
    request = urllib.request.Request(url, headers={"Range": f"bytes={have}-"} if have else {})
    try:
        response = urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS)
    except urllib.error.HTTPError as error:
        error.close()
        if error.code == http.HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            return  # nothing is left to fetch; the checksum decides
        raise
    resumed = response.status == http.HTTPStatus.PARTIAL_CONTENT
    with response, partial.open("ab" if resumed else "wb") as stream:
        while chunk := response.read(1 << 16):
            stream.write(chunk)
        if response.length:
            raise ConnectionError("the connection closed early")


def _fetch(url: str, target: Path, digest: str) -> None:
    partial = target.with_name(target.name + ".part")
    with writing(target):
        if _matches(target, digest):
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        for attempt in range(_ATTEMPTS):
            time.sleep(0.25 * attempt)
            try:
                _append_rest(url, partial)
            except _NETWORK_ERRORS as error:
                cause = str(error)
                continue
            if _matches(partial, digest):
                partial.replace(target)
                return
            cause = "its checksum is wrong"
            partial.unlink(missing_ok=True)
    raise DataError(f"{url}: not downloaded ({cause}). Run the command again to resume.")


def _file_list(base: str) -> dict[str, str]:
    url = f"{base}/{_CHECKSUMS}"
    try:
        with urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
            text = response.read(_MAX_LIST_BYTES).decode(errors="replace")
    except _NETWORK_ERRORS as error:
        if isinstance(error, urllib.error.HTTPError):
            error.close()
        raise DataError(f"{url}: cannot fetch ({error}). Check the network, or --url.") from error
    return parse_checksums(text, url)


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
    unwanted: tuple[str, ...] = {100: ("records500/",), 500: ("records100/",)}.get(rate or 0, ())
    if data_set == "challenge":
        unwanted = UNUSED_FOLDERS
    files = {
        name: digest
        for name, digest in _file_list(base).items()
        if not name.startswith(unwanted) and name != _CHECKSUMS
    }
    stop = threading.Event()

    def fetch(name: str) -> None:
        if not stop.is_set():
            _fetch(f"{base}/{urllib.parse.quote(name)}", folder / name, files[name])

    # Tables come first, so that an unfinished download is already a data set.
    names = sorted(files, key=lambda name: ("/" in name, name))
    with ThreadPoolExecutor(_CONNECTIONS) as pool:
        try:
            for done, _ in enumerate(pool.map(fetch, names), start=1):
                on_progress(done, len(names))
        finally:
            stop.set()
    return len(names)
