"""The pages as Chromium loads them, from a loopback server that notes every request."""

import json
import shutil
import subprocess
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from chromium import BROWSER, FLAGS

from mi_dl import Predictor
from mi_dl.datasets.synthetic import simulate_record
from mi_dl.inference.predictor import analyse
from mi_dl.reports.prediction_reports import RecordReports
from mi_dl.reports.run_report import write_comparison_report, write_run_report
from mi_dl.runs.comparing import compare_folders
from mi_dl.runs.results import read_metrics

pytestmark = pytest.mark.skipif(not BROWSER, reason="no Chromium on PATH")
NAME = "<script>"
# Shows all pages in one start of the browser, and then notes what each turned out to hold.
HOST = """<!DOCTYPE html><link rel="icon" href="data:,">{frames}<script>
const all = [...document.querySelectorAll("iframe")];
onload = () => document.body.replaceChildren(all.map(frame => {{
  const page = frame.contentDocument, paper = page.querySelector(".paper");
  return JSON.stringify({{
    scripts: page.scripts.length,
    named: page.body.innerText.includes("<" + "script>"),
    overflows: page.documentElement.scrollWidth > page.documentElement.clientWidth,
    paper: paper && Math.round(paper.getScreenCTM().a * 25.4),
  }});
}}).join("|"));
</script>"""


def load(folder, pages, profile):
    """What each page holds at a phone's width, the console's lines, and the paths requested."""
    requested = []

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            requested.append(self.path.lstrip("/"))

    frames = "".join(f'<iframe width="360" src="{page}"></iframe>' for page in pages)
    (folder / "host.html").write_text(HOST.format(frames=frames))
    command = [BROWSER, *FLAGS, f"--user-data-dir={profile}"]
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        command += ["--dump-dom", f"http://127.0.0.1:{server.server_port}/host.html"]
        try:
            done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120)
        finally:
            server.shutdown()
    found = done.stdout.split("<body>")[1].split("</body>")[0].split("|")
    console = [line for line in done.stderr.splitlines() if ":CONSOLE" in line]
    return list(map(json.loads, found)), console, set(requested) - {"host.html"}


@pytest.mark.slow
def test_pages_load_silently_on_their_own_and_keep_names_as_text(small_run, tmp_path):
    site, record = tmp_path / "site", simulate_record("IMI")
    reports = RecordReports(site)
    reports.add(NAME, record, analyse(Predictor.load(small_run), record))
    reports.add_refusal(NAME, NAME)
    reports.finish()
    run = site / "run"
    run.mkdir()
    shutil.copy(small_run / "predictions.csv", run)
    metrics = {"format_version": 1, **read_metrics(small_run), "method": NAME}
    (run / "metrics.json").write_text(json.dumps(metrics))
    write_run_report(run)
    write_comparison_report(site, compare_folders([run], None, "record"), [run])
    pages = ["0001-script.html", "index.html", "run/report.html", "report.html"]

    found, console, requested = load(site, pages, tmp_path / "profile")
    assert console == []
    assert requested == set(pages)
    sound = {"scripts": 0, "named": True, "overflows": False}
    # CSS has 96 pixels to the inch, so that is the scale of paper drawn in millimetres.
    assert found == [sound | {"paper": dots} for dots in (96, None, None, None)]


def test_a_page_that_reached_out_would_be_blocked_and_noticed(tmp_path):
    site = tmp_path / "site"
    index = RecordReports(site).finish()
    index.write_bytes(index.read_bytes().replace(b"</main>", b'<img src="outside.png"></main>'))
    (site / "open.html").write_text('<!DOCTYPE html><img src="asked.png">')
    _, console, requested = load(site, ["index.html", "open.html"], tmp_path / "profile")
    assert any("outside.png" in line for line in console)
    assert requested == {"index.html", "open.html", "asked.png"}
