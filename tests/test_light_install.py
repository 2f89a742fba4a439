"""`pip install ./light`. `make test-light` runs the tests that install it in a new environment."""

import json
import os
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

import numpy as np
import pytest
from record_formats import save_parquet

from mi_dl import Predictor, read_record

ROOT = Path(__file__).parent.parent
STORED = ROOT / "tests" / "released"


def test_it_is_the_same_package_with_some_of_its_dependencies():
    full, light = (
        tomllib.loads((folder / "pyproject.toml").read_text())["project"]
        for folder in (ROOT, ROOT / "light")
    )
    assert set(light["dependencies"]) < set(full["dependencies"])
    for key in ("name", "requires-python", "scripts"):
        assert light[key] == full[key]


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    if not os.environ.get("MI_DL_TEST_INSTALL"):
        pytest.skip("run by make test-light")
    folder = tmp_path_factory.mktemp("light")
    venv.create(folder, with_pip=True)
    install = ["install", "--quiet", "--constraint", "constraints.txt", "./light"]
    subprocess.run([folder / "bin" / "pip", *install], cwd=ROOT, check=True)
    return folder


@pytest.fixture
def light(environment, tmp_path):
    def run(program, *words, status=0):
        command = [environment / "bin" / program, *map(str, words)]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == status, done.stderr
        return done

    return run


def test_it_is_small_whole_and_without_torch(environment, light):
    megabytes = sum(path.lstat().st_blocks * 512 for path in environment.rglob("*")) / 1e6
    print(f"The light install takes {megabytes:.0f} MB.", file=sys.stderr)
    assert megabytes < 400
    assert "torch" not in light("pip", "list").stdout
    light("pip", "check")


@pytest.mark.parametrize("own", [False, True], ids=["shipped", "mmdcnn"])
def test_it_predicts_and_reports_as_the_full_install_does(own, light, cohort, small_run, tmp_path):
    header, model = next(cohort.glob("*/*.hea")), ["--model", small_run] * own
    line = json.loads(light("mi-dl", "predict", header, "--json", "--report", "a", *model).stdout)
    expected = Predictor.load(small_run if own else None).predict(read_record(header))
    assert line["mi_probability"] == pytest.approx(expected.mi_probability, abs=1e-5)
    page = next(tmp_path.glob("a/0001-*")).read_text()
    assert "What drove the model" in page
    assert ("Drawing them needs numba" in page) == own
    light("mi-dl", "predict", header, "--window", 5, "--report", "b", *model)
    assert "J point over time" in (tmp_path / "b" / f"0001-{header.stem}.html").read_text()


def test_it_writes_the_table_of_an_archive(light, cohort, tmp_path):
    light("mi-dl", "predict", *[cohort] * 7, "--csv", "table.csv")
    assert len((tmp_path / "table.csv").read_text().splitlines()) == 211


def test_it_reads_the_machines_exports(light, real_data):
    assert "0 refused" in light("mi-dl", "predict", real_data / "vendors").stderr


def test_what_is_missing_is_named_with_its_remedy(light, cohort, tmp_path):
    classical = ["predict", cohort / "patient001", "--model", STORED / "format-1-obwfb-paper"]
    export = ["export", "resnet", "--out", "model"]
    for words in (["train", "--config", "mmdcnn"], ["demo"], ["doctor"], export, classical):
        assert "`pip install .`" in light("mi-dl", *words, status=2).stderr
    assert "`pip install .`" in light("python", "-c", "import mi_dl; mi_dl.train", status=1).stderr

    save_parquet(tmp_path / "a.parquet", {"II": np.zeros(2500)})
    assert "pip install arro3-io" in light("mi-dl", "predict", "a.parquet", status=1).stderr
    (tmp_path / "b.hea").write_text("b 1 250 2500\nb.dat 80 200/mV 8 0 0 0 0 II\n")
    np.zeros(2500, np.uint8).tofile(tmp_path / "b.dat")
    assert "pip install wfdb" in light("mi-dl", "predict", "b.hea", status=1).stderr
