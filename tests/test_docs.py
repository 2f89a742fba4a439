"""Run the manual's commands and code, in reading order, on simulated data."""

import functools
import hashlib
import re
import shlex
import shutil
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from challenge_records import write_challenge
from own_labels import rows_of, write_table
from small_ptb_xl import write_ptb_xl
from small_runs import NARROW

from mi_dl.cli.arguments import parse_arguments
from mi_dl.cli.main import main
from mi_dl.config.loading import flatten, load_config, preset_names
from mi_dl.datasets.download import DATA_SETS
from mi_dl.datasets.synthetic import simulate_record, write_ptb_record
from mi_dl.training.library_warnings import quiet_libraries

ROOT = Path(__file__).parent.parent
FIRST = [ROOT / "README.md", *(ROOT / "docs" / f"{n}.md" for n in ("data", "tutorial", "training"))]
PAGES = FIRST + sorted(set((ROOT / "docs").glob("*.md")) - set(FIRST))
PAGES += [ROOT / "CONTRIBUTING.md"]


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

    write_ptb_record(tmp_path / "ecg.hea", simulate_record("IMI", seed=1000), "IMI")
    own = shutil.copytree(cohort, tmp_path / "my-ecgs")
    labelled = zip(sorted(own.glob("*/*.hea")), ["AMI", "IMI"] * 9 + ["healthy"] * 12, strict=True)
    rows = [f"{path.relative_to(own)},{path.parent.name},{label}" for path, label in labelled]
    (own / "manifest.csv").write_text("\n".join(["file,patient,label", *rows]))

    with_own_labels = (
        {name.replace("OMI", "omi"): cell for name, cell in row.items()} for row in rows_of(cohort)
    )
    write_table(tmp_path / "table.csv", with_own_labels)

    monkeypatch.chdir(tmp_path)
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
    else:
        assert main(words[1:]) == 0, line


@pytest.mark.slow
def test_commands_and_code(workplace):
    blocks = 0
    for page in PAGES:
        names = {}
        for language, code in re.findall(
            r"^```(sh|python)\n(.*?)^```", page.read_text(), re.S | re.M
        ):
            blocks += 1
            if language == "python":
                with quiet_libraries():
                    exec(compile(code, str(page), "exec"), names)
            else:
                for line in code.splitlines():
                    run_line(line)
    assert blocks > 15


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_settings_that_are_named_exist_and_the_common_ones_are_all_named():
    known = {key for name in preset_names() for key in flatten(load_config(name).to_dict())}
    known.remove("targets")  # whose keys are the user's own
    sections = "|".join({key.partition(".")[0] for key in known})
    text = "".join(page.read_text() for page in PAGES)
    named = set(re.findall(rf"(?:`|--)((?:{sections})\.(?!json|csv|onnx|py)\w+)", text))
    assert named <= known | {
        "model.init_args",
        "model.weights",
        "model.weights_into",
        "trainer.test",
        "trainer.predict",
        "data.batch_size",
        "data.classes",
        "data.records",
    }
    assert {
        key for key in known if not re.match("features|model|selection|name|stages", key)
    } <= named
