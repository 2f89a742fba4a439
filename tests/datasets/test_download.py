import base64
import hashlib
import os
import socket
import threading
import time
from contextlib import contextmanager
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import unquote, urlsplit

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mi_dl.cli.main import main
from mi_dl.datasets import download as downloading
from mi_dl.datasets.download import download, parse_checksums
from mi_dl.errors import DataError, StorageError

FILES = {
    "table.csv": b"table",
    "records100/a b.dat": bytes(range(256)) * 40,
    "records500/a.dat": b"fast",
}


def checksum_list(files):
    return "".join(f"{hashlib.sha256(v).hexdigest()} {k}\n" for k, v in files.items()).encode()


@contextmanager
def serving():
    """A mirror on loopback, which also answers as a proxy would, without passing anything on.

    `fault(name)` may return a status and headers to answer with, or "drop" to hang up.
    """
    state = SimpleNamespace(requests=[], cut_once=set(), ranges=True, fault=lambda name: None)
    state.files = FILES | {"SHA256SUMS.txt": checksum_list(FILES)}
    state.heard, state.connections = [], set()

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def answer(self, status, headers=(), body=b"", sent=None):
            self.send_response(status)
            for header in {"Content-Length": len(body), **dict(headers)}.items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(body[:sent])

        def hear(self):
            state.heard.append((self.command, self.path, self.headers["Proxy-Authorization"]))
            state.connections.add(self.client_address)

        def do_CONNECT(self):
            self.hear()
            self.answer(403)

        def do_GET(self):
            self.hear()
            name = unquote(urlsplit(self.path).path.split("/", 3)[3])
            start = int(self.headers.get("Range", "bytes=0-")[6:-1]) * state.ranges
            state.requests.append((name, start))
            fault = state.fault(name)
            self.close_connection = fault == "drop" or name in state.cut_once
            if fault == "drop":
                return
            if fault or name not in state.files:
                self.answer(*(fault or (404, {})), body=b"sorry")
            elif start >= len(state.files[name]):
                self.answer(416)
            else:
                sent = 1000 if name in state.cut_once else None
                state.cut_once.discard(name)
                self.answer(206 if start else 200, {}, state.files[name][start:], sent)

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as httpd:
        threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
        state.host = f"127.0.0.1:{httpd.server_port}"
        state.url = f"http://{state.host}"
        try:
            yield state
        finally:
            httpd.shutdown()


@pytest.fixture(autouse=True)
def _no_proxies(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


@pytest.fixture
def server():
    with serving() as state:
        yield state


@pytest.fixture
def second_server():
    with serving() as state:
        yield state


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(downloading, "_PAUSES_SECONDS", (0, 0))


def serve_many(server, count):
    files = {f"records100/{number:03}.dat": b"%d" % number for number in range(count)}
    server.files = files | {"SHA256SUMS.txt": checksum_list(files)}
    return files


def content(folder):
    return {p.relative_to(folder).as_posix(): p.read_bytes() for p in folder.rglob("*.*")}


def test_the_command_fetches_all_and_then_only_what_is_damaged(server, tmp_path, capsys):
    assert main(["download", "ptb-xl", str(tmp_path), "--url", server.url]) == 0
    assert content(tmp_path) == FILES
    assert "CC BY 4.0" in capsys.readouterr().out
    (tmp_path / "table.csv").write_bytes(b"tablE")
    server.requests.clear()
    download("ptb-xl", tmp_path, server.url)
    assert content(tmp_path) == FILES
    assert [name for name, _ in server.requests] == ["SHA256SUMS.txt", "table.csv"]


@pytest.mark.parametrize("ranges", [True, False])
def test_a_broken_transfer_is_resumed(server, tmp_path, ranges):
    server.cut_once, server.ranges = {"records100/a b.dat"}, ranges
    download("ptb-xl", tmp_path, server.url)
    assert content(tmp_path) == FILES
    assert (("records100/a b.dat", 1000) in server.requests) == ranges


def test_a_whole_part_file_is_only_checked(server, tmp_path):
    (tmp_path / "table.csv.part").write_bytes(FILES["table.csv"])
    download("ptb-xl", tmp_path, server.url)
    assert content(tmp_path) == FILES
    assert ("table.csv", 0) not in server.requests


def test_files_share_a_few_connections(server, tmp_path):
    files = serve_many(server, 60)
    download("ptb-xl", tmp_path, server.url)
    assert content(tmp_path) == files
    assert len(server.connections) <= 4


@pytest.mark.slow
def test_an_outage_of_two_seconds_is_waited_out(server, tmp_path):
    starts = []

    def outage(name):
        if name != "SHA256SUMS.txt":
            starts.append(time.monotonic())
            if starts[-1] < starts[0] + 2:
                return "drop" if name == "table.csv" else (502, {})
        return None

    server.fault = outage
    download("ptb-xl", tmp_path, server.url)
    assert content(tmp_path) == FILES
    assert len(starts) <= 5 * len(FILES)  # the pauses grow


@pytest.mark.parametrize("as_date", [False, True])
def test_retry_after_is_heeded(server, tmp_path, impatient, as_date):
    opens = []

    def limit(name):
        if not opens:
            opens.append(int(time.time()) + 2 if as_date else time.time() + 1)
            return 429, {"Retry-After": formatdate(opens[0], usegmt=True) if as_date else 1}
        return (403, {}) if time.time() < opens[0] - 0.01 else None

    server.fault = limit
    download("ptb-xl", tmp_path, server.url)
    assert content(tmp_path) == FILES


def test_failed_files_are_listed_and_do_not_stop_the_rest(server, tmp_path, impatient, capsys):
    files = serve_many(server, 30)
    absent, broken, altered = list(files)[:3]
    del server.files[absent]
    server.files[altered] = b"other"
    server.fault = {broken: (500, {"Retry-After": "soon"})}.get
    assert main(["download", "ptb-xl", str(tmp_path), "--url", server.url]) == 1
    assert content(tmp_path) == dict(list(files.items())[3:])
    errors = capsys.readouterr().err
    assert "3 of 30 files" in errors
    for line in (f"{absent}: HTTP 404", f"{broken}: HTTP 500", f"{altered}: its checksum"):
        assert line in errors
    assert server.requests.count((absent, 0)) == 1


def test_a_lasting_outage_ends_the_download_without_trying_every_file(server, tmp_path, impatient):
    files = serve_many(server, 400)
    server.fault = lambda name: "drop" if len(server.requests) > 6 else None
    with pytest.raises(DataError, match=r"no longer answers.*again to resume"):
        download("ptb-xl", tmp_path, server.url)
    assert len(set(server.requests)) < 100
    assert content(tmp_path).items() <= files.items()


def test_a_server_that_refuses_connections_is_one_message(tmp_path, impatient):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(DataError, match=r"cannot fetch.*Check the network"):
            download("ptb", tmp_path, f"http://127.0.0.1:{deaf.getsockname()[1]}")


def test_an_interruption_does_not_wait_for_the_servers_pause(server, tmp_path):
    asked = threading.Event()

    def pause(name):
        if name == "table.csv":
            asked.set()
            return 503, {"Retry-After": 600}
        return None

    def interrupt(done, total):
        asked.wait()
        raise KeyboardInterrupt

    server.fault = pause
    (tmp_path / "records500").mkdir()
    (tmp_path / "records500" / "a.dat").write_bytes(FILES["records500/a.dat"])
    with pytest.raises(KeyboardInterrupt):
        download("ptb-xl", tmp_path, server.url, on_progress=interrupt)
    assert server.requests.count(("table.csv", 0)) == 1


def test_a_folder_that_cannot_be_written_is_no_network_fault(server, tmp_path):
    (tmp_path / "records100").touch()
    with pytest.raises(StorageError, match="cannot write"):
        download("ptb-xl", tmp_path, server.url)


def test_redirects_are_followed_but_not_for_ever(server, second_server, tmp_path):
    def moved_to(host):
        return lambda name: (302, {"Location": f"{host}/a/b/{name.replace(' ', '%20')}"})

    server.fault = moved_to(second_server.url)
    download("ptb-xl", tmp_path, server.url)
    assert content(tmp_path) == FILES
    server.fault = moved_to("")
    with pytest.raises(DataError, match="too many redirects"):
        download("ptb-xl", tmp_path, server.url)


LOGIN = "Basic " + base64.b64encode(b"me:p@ss").decode()


@pytest.mark.parametrize(("prefix", "login"), [("", None), ("http://me:p%40ss@", LOGIN)])
def test_the_environments_proxy_is_used(
    server, second_server, tmp_path, monkeypatch, prefix, login
):
    monkeypatch.setenv("http_proxy", prefix + second_server.host)
    download("ptb-xl", tmp_path / "through", server.url)
    assert content(tmp_path / "through") == FILES
    assert second_server.heard[0] == ("GET", f"{server.url}/ptb-xl/1.0.3/SHA256SUMS.txt", login)
    assert not server.heard

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    download("ptb-xl", tmp_path / "past", server.url)
    assert [sent for *_, sent in server.heard] == [None] * 4


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_https_asks_the_proxy_for_a_tunnel(
    server, second_server, tmp_path, monkeypatch, impatient, scheme
):
    monkeypatch.setenv("HTTPS_PROXY", f"{scheme}://me:p%40ss@{second_server.host}")
    with pytest.raises(DataError, match="403"):
        download("ptb", tmp_path, f"https://{server.host}")
    assert set(second_server.heard) == {("CONNECT", server.host, LOGIN)}


def test_one_rate_with_progress(server, tmp_path):
    steps = []
    download("ptb-xl", tmp_path, server.url, 100, lambda *step: steps.append(step))
    assert steps == [(1, 2), (2, 2)]
    assert not (tmp_path / "records500").exists()


def test_of_the_challenge_only_its_four_training_folders_come(server, tmp_path, capsys):
    names = ["georgia/g1/E00001.hea", "cpsc_2018_extra/g1/Q0001.mat"]
    names += ["chapman_shaoxing/g1/JS00001.hea", "ningbo/g1/JS10647.mat"]
    used = {f"training/{name}": name.encode() for name in names}
    unused = {"training/ptb-xl/g1/HR00001.mat": b"hr", "training/cpsc_2018/g1/A0001.mat": b"a"}
    unused |= {"papers/entry.pdf": b"p", "training/another/g1/N0001.mat": b"n"}
    server.files = used | unused | {"SHA256SUMS.txt": checksum_list(used | unused)}
    assert main(["download", "challenge", str(tmp_path), "--url", server.url]) == 0
    assert content(tmp_path) == used
    assert "Reyna" in capsys.readouterr().out


def test_a_list_without_the_challenges_folders_is_no_download(server, tmp_path):
    with pytest.raises(DataError, match="lists no records of challenge"):
        download("challenge", tmp_path, server.url)


def test_a_wrong_checksum_leaves_no_file(server, tmp_path):
    server.files["table.csv"] = b"tampered"
    with pytest.raises(DataError, match=r"table\.csv.*checksum"):
        download("ptb", tmp_path, server.url)
    assert not list(tmp_path.glob("table*"))


def test_a_missing_list_is_one_message(server, tmp_path):
    del server.files["SHA256SUMS.txt"]
    with pytest.raises(DataError, match="404"):
        download("ptb", tmp_path, server.url)


@pytest.mark.parametrize("name", ["../out", "{root}/out", "a/../../out", "..\\out", "C:out"])
def test_a_list_cannot_reach_outside_the_folder(server, tmp_path, name):
    server.files["SHA256SUMS.txt"] = checksum_list(FILES | {name.format(root=tmp_path): b"x"})
    with pytest.raises(DataError, match="outside the folder"):
        download("ptb", tmp_path / "data", server.url)
    assert not list(tmp_path.iterdir())


@given(st.text("a./\\: \n*"))
def test_any_list_gives_safe_names_or_our_error(tail):
    try:
        names = parse_checksums("0" * 64 + " " + tail, "list")
    except DataError:
        return
    assert all(not name.startswith("/") and ".." not in name.split("/") for name in names)
