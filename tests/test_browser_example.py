"""examples/browser in headless Chromium, against `predict`."""

from dataclasses import replace

import numpy as np
import pytest
from chromium import BROWSER, HAS_RUNTIME, copy_example, drop_files, write_csv

from mi_dl import Predictor, read_record
from mi_dl.cli.main import main
from mi_dl.datasets.synthetic import simulate_record
from mi_dl.records.leads import STANDARD_LEADS, select_leads

pytestmark = pytest.mark.skipif(
    not (BROWSER and HAS_RUNTIME), reason="needs Chromium, and npm ci --prefix examples/browser"
)


def twelve(site, fs=250):
    return select_leads(simulate_record(site, fs=fs, seed=3), STANDARD_LEADS)


def assert_as_predict(shown, site, name, model):
    expected = Predictor.load(model).predict(read_record(site / name, fs=250))
    assert shown["probability"] == pytest.approx(expected.mi_probability, abs=2e-3), name
    assert shown["verdict"] == (f"MI, site {expected.site}" if expected.mi else "No MI detected")
    assert shown["drawn"]


@pytest.mark.slow
def test_a_drop_gives_the_verdict_of_predict_or_says_why_not(tmp_path):
    site = copy_example(tmp_path / "site")
    assert main(["export", "resnet-robust", "--out", str(site / "model"), "--fs", "250"]) == 0
    healthy, infarct = twelve(None), twelve("IMI")
    few = select_leads(infarct, ["V2", "II", "I"])
    microvolts = replace(few, signal=1000 * few.signal)
    holed = replace(infarct, signal=infarct.signal.copy())
    holed.signal[:, 1000:1200] = np.nan
    good = [
        write_csv(site / "healthy.csv", healthy),
        write_csv(site / "infarct.csv", infarct, timed=True),
        write_csv(site / "few.csv", microvolts, ["v2 (\N{MICRO SIGN}V)", "II_uV", "I [uV]"], ";"),
        write_csv(site / "holed.csv", holed),
    ]
    noise = replace(healthy, signal=np.random.default_rng(0).normal(0, 0.3, (12, 2500)))
    counts = np.rint(1.5 * microvolts.signal)
    separated = replace(few, signal=np.where(np.abs(counts) > 999, counts / 1000, counts))
    bad = {
        write_csv(site / "separated.csv", separated): "thousands",
        write_csv(site / "noise.csv", noise): "It is noise",
        write_csv(site / "counts.csv", microvolts): "another unit",
        write_csv(site / "fast.csv", twelve(None, 500), timed=True): "gives 500 Hz",
        write_csv(site / "unnamed.csv", few, ["a", "b", "c"]): "names no lead",
        write_csv(site / "twice.csv", few, ["I", "I", "II"]): "Two columns",
        write_csv(site / "ragged.csv", few, ["I", "II"]): "Line 2 has 3 cells",
        write_csv(site / "short.csv", replace(few, signal=few.signal[:, :500])): "lasts 2.0 s",
    }

    found, console = drop_files(site, [*good, *bad])
    assert [line for line in console if "willReadFrequently" not in line] == []
    for name, shown in zip(good, found, strict=False):
        assert_as_predict(shown, site, name, "resnet-robust")
    assert {shown["verdict"][:2] for shown in found[: len(good)]} == {"MI", "No"}
    assert ["no time column" in shown["notes"] for shown in found[:2]] == [True, False]
    for message, shown in zip(bad.values(), found[len(good) :], strict=True):
        assert shown["verdict"].startswith("No prediction")
        assert message in shown["detail"]
        assert shown["probability"] is None


@pytest.mark.slow
def test_mvmd_runs_in_the_browser_too(small_run, tmp_path):
    site = copy_example(tmp_path / "site")
    words = ["export", small_run / "model", "--out", site / "model", "--fs", 250]
    assert main(list(map(str, words))) == 0
    name = write_csv(site / "infarct.csv", twelve("AMI"))
    assert_as_predict(drop_files(site, [name])[0][0], site, name, small_run)
