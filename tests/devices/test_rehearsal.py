"""A small part of `make rehearse-gpu`, so that `make test-gpu` is not found broken on a GPU."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.rounds import alternate, median_and_range, times_as_fast

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
def test_it_tests_and_measures_without_file_readers_or_test_tools(tmp_path):
    variables = {
        "PYTHON": sys.executable,
        "GPU_TESTS": "tests/devices/test_on_a_gpu.py -k by_workers",
        "GPU_ROWS": "mvmd-fast wavelets mmdcnn-compact",
        "GPU_TABLE": tmp_path / "gpu.md",
    }
    command = ["make", "rehearse-gpu", *(f"{name}={value}" for name, value in variables.items())]
    # The number of this test process would be taken for that of the new one.
    environment = {name: value for name, value in os.environ.items() if "PYTEST" not in name}
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert " passed" in result.stdout
    assert "[gw0]" not in result.stdout, "xdist was found, so nothing was hidden"
    table = (tmp_path / "gpu.md").read_text()
    assert table in result.stdout
    rows = [line.split(" | ") for line in table.splitlines() if line.startswith("| `")]
    assert [(row[0].strip("| `"), len(row)) for row in rows] == [
        ("mvmd-fast", 7),
        ("wavelets", 7),
        ("mmdcnn-compact", 8),
    ]


def test_a_machine_that_slows_down_leaves_the_ratio_of_alternating_rounds_about_right():
    """Each call is a tenth slower than the one before, and the peer takes twice as long as ours."""
    slowness = (1.1**call for call in range(8))
    seconds = alternate({"ours": lambda: next(slowness), "peer": lambda: 2 * next(slowness)}, 4)
    ratios = times_as_fast(seconds["ours"], seconds["peer"])
    assert median_and_range(ratios) == "2.01 (1.82 to 2.2)"
