import subprocess
import sys
import weakref
from dataclasses import replace

import numpy as np
import pytest
from beat_shapes import beat_train
from reports.handmade_models import handmade_model
from reports.page_reading import by_id, read_page, strokes, table, with_class, words

from mi_dl import NOTICE, Predictor, Record
from mi_dl.datasets.synthetic import simulate_record
from mi_dl.features.morphology import Morphology
from mi_dl.inference.predictor import analyse
from mi_dl.records.leads import FRANK_LEADS, STANDARD_LEADS, select_leads
from mi_dl.reports.prediction_reports import RecordReports

INFERIOR = simulate_record("IMI", fs=500)


def page_of(folder, record, model=None):
    analysis = analyse(Predictor.load(getattr(model, "folder", model)), record)
    reports = RecordReports(folder / "report")
    reports.add("patient", record, analysis)
    return read_page(reports.finish()), analysis.prediction


def traces(page, lead):
    """The strokes of a lead's last row, which is the rhythm strip if it has one."""
    return strokes(page.findall(f".//g[@data-lead='{lead}']/path")[-1])


def known_record(fs=1000):
    signal, peaks = beat_train(q=[-0.3, 0, -0.1], st=[0.2, -0.1, 0], t=[-0.4, 0.5, 0.3], beats=11)
    return Record(signal[:, :: 1000 // fs].astype(np.float32), FRANK_LEADS, fs), peaks


def test_the_page_states_the_prediction(tmp_path):
    page, prediction = page_of(tmp_path, replace(INFERIOR, warnings=("A loose <b>lead</b>.",)))
    assert prediction.mi
    assert prediction.site in words(by_id(page, "verdict"))
    assert f"threshold of {prediction.threshold:.3f}" in words(by_id(page, "verdict"))
    shown = {row[0].split()[0]: float(row[-1].strip("<>")) for row in table(by_id(page, "sites"))}
    assert shown == pytest.approx(prediction.walls | prediction.site_probabilities, abs=1e-3)
    assert "A loose <b>lead</b>." in words(with_class(page, "warnings")[0])
    assert NOTICE in words(page.find(".//header"))
    assert {g.get("data-lead") for g in page.iter("g")} == set(STANDARD_LEADS)
    assert len(with_class(page, "beat")) == prediction.beats
    assert len(with_class(page, "attribution")) == 2
    assert by_id(page, "modes") is None


@pytest.mark.parametrize(("fs", "normalize"), [(1000, "peak"), (500, "none")])
def test_paper_and_measurements_are_in_true_millivolts(tmp_path, fs, normalize):
    record, peaks = known_record(fs)
    model = handmade_model(tmp_path / "m", FRANK_LEADS, normalize=normalize)
    page, _ = page_of(tmp_path, record, model)
    (paper,) = with_class(page, "paper")
    _, _, width, height = paper.get("viewbox").split()
    assert paper.get("style") == f"width: {width}mm; height: {height}mm"
    (pulse,) = strokes(with_class(paper, "pulse")[0])
    assert np.ptp(pulse[:, 1]) == 10
    assert np.ptp(pulse[pulse[:, 1] == pulse[:, 1].min(), 0]) == 5

    (trace,) = traces(page, "Y")
    x, y = (trace - trace[0]).T
    assert x[-1] == pytest.approx(9.9 * 25, abs=0.1)
    tops = np.interp(peaks * 0.025, x, y)
    bases = np.interp((peaks - 70) * 0.025, x, y)
    np.testing.assert_allclose(bases - tops, 12, atol=0.7)
    marks = [float(mark.get("d")[1:].split()[0]) for mark in with_class(paper, "beat")]
    np.testing.assert_allclose(marks - trace[0, 0], peaks * 0.025, atol=0.3)

    header, *rows = table(by_id(page, "measurements"))
    assert header[1:] == list(FRANK_LEADS)
    truth = [[-0.3, 0, -0.1], [0.2, -0.1, 0], [-0.4, 0.5, 0.3]]
    np.testing.assert_allclose(np.array(rows)[:, 1:].astype(float), truth, atol=0.05)


def test_loops_point_the_way_their_labels_say(tmp_path):
    one, _ = beat_train(q=[0], st=[0], t=[0.3], beats=11)
    left_up_back = np.array([[1.0], [-0.5], [0.25]]) * one
    record = Record(left_up_back.astype(np.float32), FRANK_LEADS, 1000)
    page, _ = page_of(tmp_path, record, handmade_model(tmp_path / "m", FRANK_LEADS))
    slopes = []
    for loop in with_class(page, "loop"):
        (qrs,) = strokes(with_class(loop, "series")[1])
        right, down = max(qrs - qrs[0], key=np.linalg.norm)
        assert right > 0
        slopes.append(down / right)
    np.testing.assert_allclose(slopes, [-0.5, -0.25, -2], atol=0.02)
    assert "measured Frank leads" in words(by_id(page, "vcg"))


def test_a_single_lead_says_what_it_cannot_show(tmp_path):
    model = handmade_model(tmp_path / "m", ["II"], bias=-2.0)
    page, _ = page_of(tmp_path, select_leads(INFERIOR, ["II"]), model)
    assert "No MI detected Probability of MI 0.119, below" in words(by_id(page, "verdict"))
    assert "No VCG" in words(by_id(page, "vcg"))
    assert "no site" in words(by_id(page, "sites"))
    assert len(with_class(page, "attribution")) == 1


def test_derived_leads_are_marked(tmp_path):
    eight = select_leads(INFERIOR, ["I", "II", *STANDARD_LEADS[6:]])
    page, _ = page_of(tmp_path, eight, handmade_model(tmp_path / "m", FRANK_LEADS))
    labels = {words(label) for label in with_class(by_id(page, "ecg"), "lead")}
    assert labels == {*eight.leads, "III*", "aVR*", "aVL*", "aVF*", "X*", "Y*", "Z*"}
    assert "Kors" in words(by_id(page, "vcg"))


def test_gaps_and_dead_leads_are_left_blank(tmp_path):
    signal = INFERIOR.signal[:12].copy()
    signal[1, 2000:2500], signal[8], signal[9] = np.nan, np.nan, 0
    record = Record(signal, STANDARD_LEADS, 500)
    page, _ = page_of(tmp_path, record, handmade_model(tmp_path / "m", ["II"]))
    before, after = traces(page, "II")
    np.testing.assert_allclose([before[-1, 0], after[0, 0]] - before[0, 0], [100, 125], atol=0.2)
    assert "V3: no signal" in words(by_id(page, "ecg"))
    assert traces(page, "V4") == []
    header, q, *_ = table(by_id(page, "measurements"))
    unmeasured = [lead for lead, value in zip(header, q, strict=True) if value == "\N{EN DASH}"]
    assert unmeasured == ["V3", "V4"]
    assert "No VCG" in words(by_id(page, "vcg"))


def test_an_hour_shows_ten_seconds_from_its_first_usable_beat(tmp_path):
    signal = np.tile(simulate_record(seconds=60, fs=125).signal[1:2], 60)
    signal[:, : 125 * 100] = np.nan
    model = handmade_model(tmp_path / "m", ["II"], beats="median")
    page, _ = page_of(tmp_path, Record(signal, ("II",), 125), model)
    assert "Seconds 100 to 110 of 3600" in words(by_id(page, "ecg"))
    (trace,) = traces(page, "II")
    tall = trace[trace[:, 1] < np.median(trace[:, 1]) - 5, 0]
    marks = np.array([float(m.get("d")[1:].split()[0]) for m in with_class(page, "beat")])
    assert len(marks) >= 9
    assert np.abs(marks[:, None] - tall).min(axis=1).max() < 0.3


@pytest.mark.parametrize(("seconds", "rows"), [(4, 12), (6, 7), (10, 4)])
def test_short_records_get_fewer_columns_on_sheets_that_fit_a_page(tmp_path, seconds, rows):
    record = simulate_record(seconds=seconds, fs=250)
    page, _ = page_of(tmp_path, record, handmade_model(tmp_path / "m", ["II"]))
    assert len(with_class(page, "pulse")) == rows
    assert all(float(p.get("viewbox").split()[3]) <= 170 for p in with_class(page, "paper"))


def test_a_beat_without_waves_is_said_to_be_so(tmp_path, monkeypatch):
    monkeypatch.setattr("mi_dl.dsp.delineation._find_qrs", lambda *_: None)
    page, _ = page_of(tmp_path, INFERIOR, handmade_model(tmp_path / "m", FRANK_LEADS))
    assert "No measurements" in words(by_id(page, "measurements"))
    assert "could not be found" in words(by_id(page, "explanation"))
    assert "whole beat" in words(by_id(page, "vcg"))


@pytest.mark.parametrize(
    ("features", "names"),
    [("wavelet", ["A6", "D6", "D5", "D4"]), ("mvmd", [f"mode {n}" for n in range(1, 6)])],
)
def test_modes_are_shown_where_the_model_uses_them(tmp_path, features, names):
    model = handmade_model(tmp_path / "m", FRANK_LEADS, features=features)
    images = with_class(page_of(tmp_path, INFERIOR, model)[0], "modes")
    assert len(images) == 3
    labels = [words(text).split(" \N{MULTIPLICATION SIGN}")[0] for text in images[0].iter("text")]
    assert labels == ["beat", *names]


def test_a_model_on_named_features_has_no_explanation(tmp_path):
    weights = np.zeros((1, len(Morphology().names(STANDARD_LEADS))))
    model = handmade_model(tmp_path / "m", STANDARD_LEADS, weights, features="morphology")
    page, _ = page_of(tmp_path, INFERIOR, model)
    assert "No explanation" in words(by_id(page, "explanation"))
    assert len(with_class(page, "loop")) == 3


def test_any_name_gets_its_own_page_inside_the_folder(tmp_path):
    record = select_leads(INFERIOR, ["II"])
    analysis = analyse(Predictor.load(handmade_model(tmp_path / "m", ["II"]).folder), record)
    names = ["../../up", "index", "a/x.hea", "a/x.hea", "A/X.hea", "", "心" * 300, 'j:"#?\0']
    reports = RecordReports(tmp_path / "report")
    for name in names:
        reports.add(name, record, analysis)
    reports.add_refusal("bad\udcff", "Lead <II> is flat.")
    index = reports.finish()
    links = [link.get("href") for link in read_page(index).iter("a")]
    assert sorted(p.name for p in index.parent.iterdir()) == [*links, "index.html"]
    assert [words(read_page(index.parent / link).find(".//h1")) for link in links] == names
    assert table(read_page(index))[-2:] == [["bad\\udcff", "refused"], ["Lead <II> is flat."]]

    watched = [weakref.ref(array) for array in (record.signal, analysis.prepared.signal)]
    del record, analysis
    assert [reference() for reference in watched] == [None, None]


def test_a_lone_refusal_gets_the_index(tmp_path):
    reports = RecordReports(tmp_path)
    reports.add_refusal("a", "Too short.")
    assert "Too short." in words(read_page(reports.finish()))


def test_reporting_imports_no_training_library(cohort, small_run, tmp_path):
    script = (
        "import sys; from mi_dl.cli.main import main; assert main(sys.argv[1:]) == 0;"
        "assert not {'torch', 'pytorch_lightning', 'torchmetrics'} & set(sys.modules)"
    )
    command = ["predict", cohort / "patient001", "--model", small_run, "--report", tmp_path]
    subprocess.run([sys.executable, "-c", script, *command], check=True)
    assert by_id(read_page(next(tmp_path.glob("0001-*"))), "modes") is not None
