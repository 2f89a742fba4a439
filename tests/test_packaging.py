import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parent.parent


@pytest.mark.slow
def test_the_demo_runs_from_the_wheel_alone(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    assert Path(wheel).stat().st_size < 30_000_000
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}

    def python(*words):
        options = {"cwd": tmp_path, "env": environment, "capture_output": True, "text": True}
        result = subprocess.run([sys.executable, *words], **options)
        assert result.returncode == 0, result.stderr
        return result.stdout

    assert str(tmp_path) in python("-c", "import mi_dl; print(mi_dl.__file__)")
    output = python("-m", "mi_dl", "demo", "--out", "demo")
    assert "synthetic ECGs" in output
    assert output.count("healthy.hea: no MI") == 2
    assert output.count("inferior.hea: MI, site I") == 2
    assert (tmp_path / "demo" / "report" / "index.html").exists()
