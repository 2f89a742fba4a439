"""MVMD's Triton kernel as machine code for T4, A100 and H100, which needs no GPU."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from mi_dl.dsp.modes_choice import MAX_LENGTH, MAX_MODES

pytest.importorskip("triton", reason="`make test-triton` runs these")

BEAT = {"length": 651, "exact": False}
OTHERS = [
    {"length": 650, "exact": False},
    *({"length": 651, "n_modes": n_modes} for n_modes in (1, 2, 3, 4, 6, 8, MAX_MODES)),
    {"length": 651, "tau": 0.1},
    {"length": 7},
    # The most that each number of warps is given.
    *({"length": length, "n_modes": MAX_MODES, "tau": 0.1} for length in (128, 512, MAX_LENGTH)),
]


@pytest.mark.parametrize(
    "cases",
    [pytest.param([BEAT], id="beat"), pytest.param(OTHERS, id="others", marks=pytest.mark.slow)],
)
def test_it_compiles_without_spilling(cases, tmp_path):
    command = [sys.executable, Path(__file__).with_name("compile_for_gpus.py"), json.dumps(cases)]
    variables = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(command, env=variables, stdout=subprocess.PIPE, text=True, check=True)
    print(done.stdout)
    launches = [json.loads(line) for line in done.stdout.splitlines()]
    compiled = {(launch["architecture"], launch["bins"]) for launch in launches}
    lengths = {128, *(case["length"] for case in cases)}
    assert compiled == {(architecture, bins) for architecture in (75, 80, 90) for bins in lengths}
    assert [launch for launch in launches if launch["spilled_bytes"]] == []
