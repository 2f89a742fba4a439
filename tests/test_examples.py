import re
import runpy
import sys
from pathlib import Path

import pytest

from mi_dl.training.library_warnings import quiet_libraries

EXAMPLES = Path(__file__).parent.parent / "examples"


@pytest.fixture
def run_example(cohort, tmp_path, monkeypatch, capsys):
    def run(name):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, str(cohort)])
        with quiet_libraries():
            runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_none_is_left_out():
    names = {path.name for path in EXAMPLES.glob("*.py")}
    assert names == {"own_network.py", "linear_probe.py", "search.py"}


def test_own_network(run_example):
    assert re.search(r"kappa -?\d.* sensitivity \d.* specificity \d", run_example("own_network.py"))


def test_linear_probe(run_example):
    assert float(re.search(r"auroc ([\d.]+)", run_example("linear_probe.py"))[1]) > 0.9


def test_the_search_scores_one_test_set(run_example, tmp_path):
    output = run_example("search.py")
    assert (output.count("validation auroc"), output.count("test auroc")) == (2, 1)
    assert len(list(tmp_path.glob("checkpoints/search/*/metrics.json"))) == 1
