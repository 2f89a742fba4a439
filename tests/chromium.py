"""Headless Chromium on pages from a loopback server, and the example page driven by drops."""

import json
import os
import queue
import shutil
import subprocess
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--enable-logging=stderr"),
    *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
]
EXAMPLE = Path(__file__).parent.parent / "examples" / "browser"
HAS_RUNTIME = (EXAMPLE / "node_modules" / "onnxruntime-web").is_dir()

_HOST = """<!DOCTYPE html><link rel="icon" href="data:,"><body style="margin: 0">
<iframe src="index.html" style="width: 100vw; height: 100vh; border: 0; display: block"></iframe>
<script>onload = async () => {
  const page = frames[0].document, found = [], text = id => page.getElementById(id).textContent;
  const until = async (...states) => {
    while (!states.includes(page.body.dataset.state)) await new Promise(go => setTimeout(go, 2));
  };
  await until("ready", "failed");
  for (const name of NAMES) {
    const dataTransfer = new DataTransfer();
    dataTransfer.items.add(new File([await (await fetch(name)).blob()], name));
    page.body.dataset.state = "dropped";
    const began = performance.now();
    page.body.dispatchEvent(new DragEvent("drop", {dataTransfer, bubbles: true, cancelable: true}));
    await until("done");
    const seconds = (performance.now() - began) / 1000, canvas = page.getElementById("trace");
    const pixels = canvas.getContext("2d").getImageData(40, 0, 500, 150).data;
    const inked = pixels.filter((v, i) => i % 4 == 2 && v < 50 && pixels[i + 1] > 100).length;
    found.push({
      seconds, ...Object.fromEntries(["verdict", "detail", "notes"].map(id => [id, text(id)])),
      probability: +page.getElementById("result").dataset.probability,
      drawn: !page.getElementById("paper").hidden && inked > 500,
    });
  }
  fetch("found", {method: "POST", body: JSON.stringify(found)});
};</script>"""


def copy_example(site):
    """The model goes into site/model."""
    shutil.copytree(EXAMPLE, site, ignore=shutil.ignore_patterns("node_modules", "model"))
    (site / "node_modules").symlink_to(EXAMPLE / "node_modules")
    return site


def drop_files(site, names):
    """What the page shows for each of the files in `site`, and the console's lines."""
    answers = queue.Queue()

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            pass

        def do_POST(self):
            content = self.rfile.read(int(self.headers["Content-Length"]))
            self.send_response(204)
            self.end_headers()
            answers.put(json.loads(content))

    (site / "host.html").write_text(_HOST.replace("NAMES", json.dumps(names)))
    log = site / "browser.log"
    with (
        ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=site)) as server,
        log.open("w") as stream,
    ):
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}/host.html"
        command = [BROWSER, *FLAGS, f"--user-data-dir={site / 'profile'}", address]
        with subprocess.Popen(command, stdout=stream, stderr=stream) as browser:
            try:
                found = answers.get(timeout=120 + len(names))
            finally:
                browser.terminate()
                server.shutdown()
    return found, [line for line in log.read_text().splitlines() if ":CONSOLE" in line]


def write_csv(path, record, header=None, delimiter=",", timed=False):
    names = header or record.leads
    rows = record.signal.T.tolist()
    if timed:
        names = ["time", *names]
        rows = [[number / record.fs, *row] for number, row in enumerate(rows)]
    lines = [names, *([f"{value:.7g}" for value in row] for row in rows)]
    path.write_text("".join(delimiter.join(line) + "\n" for line in lines), encoding="utf-8")
    return path.name
