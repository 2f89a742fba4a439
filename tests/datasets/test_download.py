import hashlib
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mi_dl.cli.main import main
from mi_dl.datasets.download import download, parse_checksums
from mi_dl.errors import DataError

FILES = {
    "table.csv": b"table",
    "records100/a b.dat": bytes(range(256)) * 40,
    "records500/a.dat": b"fast",
}


def checksum_list(files):
    return "".join(f"{hashlib.sha256(v).hexdigest()} {k}\n" for k, v in files.items()).encode()


@pytest.fixture
def server():
    state = SimpleNamespace(requests=[], cut_once=set(), ranges=True)
    state.files = FILES | {"SHA256SUMS.txt": checksum_list(FILES)}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            name = self.path.split("/", 3)[3].replace("%20", " ")
            start = int(self.headers.get("Range", "bytes=0-")[6:-1]) * state.ranges
            state.requests.append((name, start))
            if name not in state.files:
                return self.send_error(404)
            body = state.files[name][start:]
            self.send_response(206 if start else 200)
            self.send_header("Content-Length", len(body))
            self.end_headers()
            self.wfile.write(body[:1000] if name in state.cut_once else body)
            return state.cut_once.discard(name)

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as httpd:
        threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
        state.url = f"http://127.0.0.1:{httpd.server_port}"
        yield state
        httpd.shutdown()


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


def test_one_rate_with_progress(server, tmp_path):
    steps = []
    download("ptb-xl", tmp_path, server.url, 100, lambda *step: steps.append(step))
    assert steps == [(1, 2), (2, 2)]
    assert not (tmp_path / "records500").exists()


def test_the_challenge_comes_without_the_sources_that_are_left_out(server, tmp_path, capsys):
    used = {"training/georgia/g1/E00001.hea": b"e", "training/cpsc_2018_extra/g1/Q0001.mat": b"q"}
    unused = {"training/ptb-xl/g1/HR00001.mat": b"hr", "training/cpsc_2018/g1/A0001.mat": b"a"}
    server.files = used | unused | {"SHA256SUMS.txt": checksum_list(used | unused)}
    assert main(["download", "challenge", str(tmp_path), "--url", server.url]) == 0
    assert content(tmp_path) == used
    assert "Reyna" in capsys.readouterr().out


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
