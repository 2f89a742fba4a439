"""Run the manual's commands and code, in reading order, on simulated data."""

import functools
import hashlib
import importlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import nbformat
import pytest
from challenge_records import write_challenge
from small_ptb_xl import write_ptb_xl
from small_runs import NARROW, metrics

from mi_dl.cli import demonstration
from mi_dl.cli.arguments import parse_arguments
from mi_dl.cli.main import main
from mi_dl.config.grids import load_grid
from mi_dl.config.loading import flatten, load_config, preset_names
from mi_dl.datasets.download import DATA_SETS
from mi_dl.training.library_warnings import quiet_libraries

ROOT = Path(__file__).parent.parent
READ_FIRST = ("index", "data", "own-labels", "own-parts", "pytorch", "training")
FIRST = [ROOT / "README.md", *(ROOT / "docs" / f"{name}.md" for name in READ_FIRST)]
PAGES = FIRST + sorted(set((ROOT / "docs").glob("*.md")) - set(FIRST))
PAGES += [ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md"]


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass


@pytest.fixture
def workplace(cohort, tmp_path, monkeypatch):
    """The files that the manual takes for granted, and a loopback stand-in for PhysioNet."""
    mirror = tmp_path / "mirror"
    shutil.copytree(cohort, mirror / DATA_SETS["ptb"])
    write_ptb_xl(mirror / DATA_SETS["ptb-xl"])
    write_challenge(mirror / DATA_SETS["challenge"], per_hospital=2)
    for root in (mirror / path for path in DATA_SETS.values()):
        files = [path for path in root.rglob("*") if path.is_file()]
        sums = [
            f"{hashlib.sha256(p.read_bytes()).hexdigest()} {p.relative_to(root)}" for p in files
        ]
        (root / "SHA256SUMS.txt").write_text("\n".join(sums))

    # The demo's own cohort is larger than a test needs.
    monkeypatch.setattr(demonstration, "write_cohort", lambda root: shutil.copytree(cohort, root))
    demonstration.write_example_files(tmp_path / "checkpoints" / "demo-1")  # as `make demo` does

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    handler = functools.partial(QuietHandler, directory=mirror)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("MI_DL_DOWNLOAD_URL", f"http://127.0.0.1:{server.server_port}")
        yield
        server.shutdown()


def run_line(line):
    words = shlex.split(line, comments=True)
    if words[0] == "make":
        rules = re.findall(r"^([\w -]+):", (ROOT / "Makefile").read_text(), re.M)
        assert words[1] in " ".join(rules).split()
    elif words[0] == "source":
        assert words[1] == ".venv/bin/activate"
    elif words[0] == "pip":  # test_packaging.py builds and installs the package
        assert (ROOT / words[-1] / "pyproject.toml").exists()
    elif words[0] == "python":  # the benchmarks need real data and a quiet machine
        assert (ROOT / words[1]).exists()
    elif words[0] != "mi-dl" or "--trainer.devices" in words:
        # These need more devices than a test has; test_resume.py launches each kind with two.
        arguments = parse_arguments(words[words.index("train") :])
        load_config(arguments.config, arguments.settings)
    elif words[1] == "train" and "--config" in words:
        as_given = "--model.name" in words or "--trainer.init_from" in words
        narrow = {} if as_given else NARROW.get(words[words.index("--config") + 1], {})
        narrow = {key: value for key, value in narrow.items() if key != "targets"}
        quick = [f"--{key}={value}" for key, value in (narrow | {"trainer.max_epochs": 1}).items()]
        assert main([*words[1:], *quick]) == 0, line
    elif words[1] == "grid":
        assert main([*words[1:], "--split.seed=0"]) == 0, line
    else:
        assert main(words[1:]) == 0, line


def run_block(language, code, names):
    """A block whose first line names a file is saved under that name, as its reader is told to."""
    if named := re.match(r"# ([\w-]+\.(?:py|yaml))\n", code):
        Path(named[1]).write_text(code)
        importlib.invalidate_caches()
    if language == "python":
        with quiet_libraries():
            exec(code, names)
    elif language == "sh":
        for line in code.replace("\\\n", "").splitlines():
            run_line(line)
    elif named:
        assert all(cell.config() for cell in load_grid(named[1], {}))
    else:
        Path("changes.yaml").write_text(code)
        assert load_config(["resnet", "changes.yaml"]) != load_config("resnet", {"name": "changes"})


@pytest.mark.slow
def test_commands_and_code(workplace):
    blocks = 0
    for page in PAGES:
        names = {}
        pattern = r"^```(sh|python|yaml)\n(.*?)^```"
        for language, code in re.findall(pattern, page.read_text(), re.S | re.M):
            blocks += 1
            print(f"{page.name}:\n{code}")
            run_block(language, code, names)
    assert blocks > 50
    assert "Synthetic data" in metrics(Path("checkpoints/omi"))["warnings"][0]


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    nbformat.write(notebook, tmp_path / "tutorial.ipynb")
    command = [Path(sys.executable).with_name("jupyter-execute"), "--inplace", "tutorial.ipynb"]
    private = {name: str(tmp_path / ".jupyter") for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR")}
    private["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | private, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    cells = nbformat.read(tmp_path / "tutorial.ipynb", as_version=4).cells
    outputs = [output for cell in cells for output in cell.get("outputs", ())]
    printed = "".join(output.get("text", "") for output in outputs)
    assert "Resuming fold 1 detection after epoch 3" in printed
    assert "MI: True" in printed
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 2
    assert (tmp_path / "my-model" / "record.onnx").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_settings_that_are_named_exist():
    known = {key for name in preset_names() for key in flatten(load_config(name).to_dict())}
    known.remove("targets")  # whose keys are the user's own
    sections = "|".join({key.partition(".")[0] for key in known})
    text = "".join(page.read_text() for page in PAGES)
    named = set(re.findall(rf"(?:`|--)((?:{sections})\.(?!json|csv|onnx|py)\w+)", text))
    of_own_networks = {"model.init_args", "model.weights", "model.weights_into"}
    in_python = {"trainer.test", "trainer.predict", "data.classes", "data.records", "data.dataset"}
    in_python.add("data.train_dataloader")
    assert named <= known | of_own_networks | in_python
