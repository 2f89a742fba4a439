"""GET requests over pooled connections, through the environment's proxies, and with patience."""

import logging
import threading
import time
import urllib.parse
import urllib.request
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from http import HTTPStatus
from typing import TypeVar

import urllib3
from urllib3.exceptions import HTTPError, InvalidHeader, SSLError

from mi_dl.about import __version__

_TIMEOUT_SECONDS = 60
_MAX_REDIRECTS = 10
_MAX_PAUSE_SECONDS = 3600
_CHUNK_BYTES = 1 << 16
_PASSING_STATUSES = frozenset({408, 429, 500, 502, 503, 504})

Result = TypeVar("Result")
logger = logging.getLogger(__name__)


class RequestFailed(Exception):
    """`passing` if the same request may well succeed later."""

    def __init__(self, cause: str, passing: bool = False) -> None:
        super().__init__(cause)
        self.passing = passing


def _proxy_manager(proxy: str, scheme: str, connections: int) -> urllib3.ProxyManager:
    """For requests of `scheme`, reading `proxy` as urllib does."""
    parts = urllib.parse.urlsplit(proxy if "://" in proxy else f"http://{proxy}")
    headers = {}
    if parts.username and parts.password:
        login = urllib.parse.unquote(f"{parts.username}:{parts.password}")
        headers = urllib3.make_headers(proxy_basic_auth=login.encode().decode("latin-1"))
    host = parts.netloc.rpartition("@")[2]
    # A tunnel is asked for in plain HTTP even if the variable says https://, as it often does.
    address = f"http://{host}" if scheme == "https" else f"{parts.scheme}://{host}"
    if scheme == "https" and not parts.port:
        address += ":443"
    return urllib3.ProxyManager(address, proxy_headers=headers, maxsize=connections)


class Client:
    """For `connections` threads. `stop` ends their requests and their waiting."""

    def __init__(self, connections: int) -> None:
        self._connections = connections
        self._proxies = urllib.request.getproxies()
        self._pools: dict[tuple[str, str], urllib3.PoolManager] = {}
        self._lock = threading.Lock()
        self._stopped = threading.Event()
        self._not_before = 0.0

    @property
    def stopped(self) -> bool:
        return self._stopped.is_set()

    def stop(self) -> None:
        self._stopped.set()

    def close(self) -> None:
        for pools in self._pools.values():
            # Dropping a pool leaves its sockets to the garbage collector.
            for key in pools.pools.keys():  # noqa: SIM118 (the container cannot be iterated)
                pools.pools[key].close()

    def _pools_for(self, url: str) -> urllib3.PoolManager:
        scheme, host, *_ = urllib.parse.urlsplit(url)
        with self._lock:
            if (scheme, host) not in self._pools:
                proxy = self._proxies.get(scheme)
                self._pools[scheme, host] = (
                    _proxy_manager(proxy, scheme, self._connections)
                    if proxy and not urllib.request.proxy_bypass(host)
                    else urllib3.PoolManager(maxsize=self._connections)
                )
            return self._pools[scheme, host]

    def _wait(self, seconds: float) -> None:
        """At least until the time that the server has named, to whichever thread."""
        until = time.monotonic() + seconds
        while not self._stopped.wait(max(0, max(until, self._not_before) - time.monotonic())):
            if time.monotonic() >= max(until, self._not_before):
                return
        raise RequestFailed("stopped")

    def _heed_retry_after(self, response: urllib3.BaseHTTPResponse) -> None:
        try:
            seconds = min(urllib3.Retry().get_retry_after(response) or 0, _MAX_PAUSE_SECONDS)
        except InvalidHeader:
            return
        with self._lock:
            if seconds and self._not_before <= time.monotonic():
                logger.info("The server asks for a pause of %.0f s.", seconds)
            self._not_before = max(self._not_before, time.monotonic() + seconds)

    @contextmanager
    def _response(self, url: str, start: int) -> Iterator[urllib3.BaseHTTPResponse]:
        headers = {"User-Agent": f"mi-dl/{__version__}"}
        if start:
            headers["Range"] = f"bytes={start}-"
        try:
            response = self._pools_for(url).request(
                "GET",
                url,
                headers=headers,
                timeout=_TIMEOUT_SECONDS,
                retries=False,
                redirect=False,
                preload_content=False,
                decode_content=False,
            )
            try:
                yield response
            finally:
                if not response.closed:
                    response.close()  # with a body half read, the connection is of no more use
                response.release_conn()
        except ValueError as error:
            raise RequestFailed(f"its address or the proxy's is not usable: {error}") from error
        except HTTPError as error:
            untrusted = isinstance(error, SSLError) and "CERTIFICATE_VERIFY_FAILED" in str(error)
            raise RequestFailed(str(error), passing=not untrusted) from error

    def _chunks(self, response: urllib3.BaseHTTPResponse) -> Iterator[bytes]:
        for chunk in response.stream(_CHUNK_BYTES, decode_content=False):
            if self.stopped:
                raise RequestFailed("stopped")
            yield chunk

    @contextmanager
    def get(self, url: str, start: int = 0) -> Iterator[tuple[bool, Iterator[bytes]]]:
        """Yield whether the server has heeded `start`, and the content from there or from 0."""
        # Redirects are followed here, since each host has its own proxy, or none.
        for _ in range(_MAX_REDIRECTS):
            with self._response(url, start) as response:
                if response.status in (HTTPStatus.OK, HTTPStatus.PARTIAL_CONTENT):
                    yield response.status == HTTPStatus.PARTIAL_CONTENT, self._chunks(response)
                    return
                response.read(_CHUNK_BYTES)  # so that the connection can be used again
                if start and response.status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                    yield True, iter(())
                    return
                if not (location := response.get_redirect_location()):
                    if passing := response.status in _PASSING_STATUSES:
                        self._heed_retry_after(response)
                    raise RequestFailed(f"HTTP {response.status} {response.reason}", passing)
                url = urllib.parse.urljoin(url, location)
        raise RequestFailed("too many redirects")

    def persist(self, attempt: Callable[[], Result], pauses: Sequence[float]) -> Result:
        """Repeat `attempt` after each of `pauses`, in seconds, while its failure is a passing one.

        urllib3's own retries end with the headers, and cannot be interrupted.
        """
        self._wait(0)
        for pause in pauses:
            try:
                return attempt()
            except RequestFailed as failure:
                if not failure.passing:
                    raise
            self._wait(pause)
        return attempt()
