import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from record_formats import WRITERS
from sklearn.metrics import roc_auc_score
from st_patterns import WALLS, add_st_elevation

from mi_dl import Predictor, RecordError, read_record
from mi_dl.datasets.loading import DataSettings, load_cohort
from mi_dl.datasets.synthetic import simulate_record
from mi_dl.inference.bundle import DEFAULTS, PRETRAINED, SHIPPED, Bundle
from mi_dl.records.leads import STANDARD_LEADS, select_leads


@pytest.fixture(scope="module")
def predictor():
    return Predictor.load()


@pytest.mark.parametrize("name", SHIPPED)
def test_a_model_exported_by_an_earlier_version_gives_its_test_vector(name):
    vector = json.loads((PRETRAINED / name / "test_vector.json").read_text())
    leads = Bundle(PRETRAINED / name).description.preprocessing.leads
    record = replace(
        simulate_record(), signal=np.array(vector["signal"]), leads=leads, fs=vector["fs"]
    )
    scores = Bundle(PRETRAINED / name).score(np.array(vector["beats"]))
    np.testing.assert_allclose(scores["mi"][:, 0], vector["mi_probability"], atol=1e-4)
    np.testing.assert_allclose(scores["site"], vector["site_probabilities"], atol=1e-4)
    # The vector's peaks were found on all twelve leads, and X, Y and Z put them a little apart.
    tolerance = 1e-3 if leads == STANDARD_LEADS else 5e-3
    prediction = Predictor.load(name).predict(record)
    assert prediction.mi_probability == pytest.approx(scores["mi"][0, 0], abs=tolerance)
    assert list(prediction.site_probabilities.values()) == pytest.approx(
        scores["site"][0], abs=tolerance
    )


def test_the_model_is_chosen_by_the_leads(predictor):
    record = simulate_record()
    assert predictor.predict(record).model == "resnet-robust"
    assert predictor.predict(select_leads(record, "XYZ")).model == "resnet-vcg-robust"
    assert predictor.predict(select_leads(record, ["II", *"XYZ"])).model == "resnet-vcg-robust"
    assert predictor.predict(select_leads(record, ["II", "X"])).leads == ["II"]
    with pytest.raises(RecordError, match="no pretrained model fits the leads X, Y"):
        predictor.predict(select_leads(record, "XY"))


def test_any_subset_gets_a_verdict_and_a_warning_of_its_strength(predictor):
    record, rng = simulate_record("IMI", seconds=6, fs=250), np.random.default_rng(0)
    for count in [1, 1, 1, 2, 3, 4, 5, 6]:
        leads = rng.choice(STANDARD_LEADS, count, replace=False).tolist()
        prediction = predictor.predict(select_leads(record, leads))
        assert set(leads) <= set(prediction.leads)
        assert "AUROC" in prediction.warnings[-1]


@pytest.mark.parametrize("wall", WALLS)
def test_elevation_from_another_generator_is_found_and_placed(predictor, wall):
    healthy = select_leads(simulate_record(seed=1000, fs=250), STANDARD_LEADS)
    for seed in range(3):
        acute = add_st_elevation(healthy, wall, 0.4, seed)
        prediction = predictor.predict(acute)
        assert prediction.mi
        assert prediction.walls[wall] > 0.3 > predictor.predict(healthy).walls[wall]
        assert Predictor.load("resnet-vcg-robust").predict(acute).mi


def test_real_mimics_and_double_infarcts_show(predictor, real_data):
    entries = load_cohort(DataSettings(str(real_data / "ptb-xl"), folds=(8,))).entries

    def verdicts(*codes):
        chosen = [entry for entry in entries if set(codes) <= set(entry.diagnosis.statements)][:20]
        return [predictor.predict(entry.read()) for entry in chosen]

    for code, mimic in (("CLBBB", "left bundle branch block"), ("PACE", "pacing")):
        assert np.mean([mimic in one.mimics for one in verdicts(code)]) >= 0.7
    assert not any(one.mimics or one.st_elevation for one in verdicts("NORM", "SR"))
    both = [min(v.walls["anterior"], v.walls["inferior"]) for v in verdicts("ASMI", "IMI")]
    assert np.median(both) > 0.4


def test_textbook_cases(predictor):
    assert predictor.predict(simulate_record(seed=1000)).site is None
    assert predictor.predict(simulate_record("IMI", seed=1000)).site in ("IMI", "ILMI")
    assert predictor.predict(simulate_record("ASMI", seed=1000)).site in ("ASMI", "AMI")


def test_the_high_sensitivity_point_is_never_stricter():
    sensitive = Predictor.load(operating_point="high-sensitivity").predict(simulate_record())
    assert 0 < sensitive.threshold <= Predictor.load().predict(simulate_record()).threshold


@pytest.mark.parametrize("kind", ["flat", "noise", "sine"])
def test_what_is_no_ecg_gets_no_probability(predictor, kind):
    record = simulate_record()
    signal = {
        "flat": np.zeros_like(record.signal),
        "noise": np.random.default_rng(0).normal(0, 0.3, record.signal.shape),
        "sine": np.tile(np.sin(np.arange(10_000) / 130), (15, 1)),
    }[kind]
    with pytest.raises(RecordError):
        predictor.predict(replace(record, signal=signal))


@pytest.mark.slow
def test_every_format_gives_the_wfdb_probability(predictor, real_data, tmp_path):
    entries = load_cohort(DataSettings(str(real_data / "ptb-xl"), rate=500, folds=(8,))).entries
    # The most doubtful record is the one on which a small misread would show.
    record = min(
        (e.read() for e in entries[:30]),
        key=lambda r: abs(predictor.predict(r).mi_probability - 0.5),
    )
    expected = predictor.predict(record).mi_probability
    assert 0.2 < expected < 0.8
    for number, (name, write) in enumerate(WRITERS.items()):
        (folder := tmp_path / str(number)).mkdir()
        path, options = write(record, folder)
        twin = predictor.predict(read_record(path, **options))
        assert twin.mi_probability == pytest.approx(expected, abs=0.01), name


@pytest.mark.parametrize(
    ("sample", "original", "options"),
    [
        ("s0010_rem.mat", "patient001/s0010_re", {}),
        ("patient214_s0436_re.xlsx", "patient214/s0436_re", {}),
    ],
)
def test_files_from_the_wild_give_the_wfdb_probability(
    predictor, real_data, sample, original, options
):
    twin = read_record(real_data / "samples" / sample, duration=10, **options)
    record = read_record(real_data / "ptb" / original, duration=10)
    expected = predictor.predict(record).mi_probability
    assert predictor.predict(twin).mi_probability == pytest.approx(expected, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*DEFAULTS, "mmdcnn-compact", "resnet"])
def test_the_model_cards_figure_for_another_hospital(name, real_data):
    predictor, entries = (
        Predictor.load(name),
        load_cohort(DataSettings(str(real_data / "ptb"))).entries,
    )
    scores = [predictor.predict(entry.read()).mi_probability for entry in entries]
    card = (Path(__file__).parents[2] / "docs" / "model-card.md").read_text()
    stated = re.search(rf"\| PTB \| `{name}` \| 0 \| (\d+) .* \| ([\d.]+) \|", card)
    if sum(entry.diagnosis.mi for entry in entries) != int(stated[1]):
        pytest.skip("the model card's metric is for another part of PTB")
    auroc = roc_auc_score([entry.diagnosis.mi for entry in entries], scores)
    assert auroc == pytest.approx(float(stated[2]), abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("name", DEFAULTS)
def test_100_and_500_hz_agree(name, real_data):
    predictor, gaps = Predictor.load(name), []
    for fast in sorted((real_data / "ptb-xl" / "records500").glob("*/*.hea")):
        slow = str(fast).replace("records500", "records100").replace("_hr.hea", "_lr.hea")
        first, second = (predictor.predict(read_record(path)) for path in (fast, slow))
        gaps.append(abs(first.mi_probability - second.mi_probability))
    assert len(gaps) >= 100
    assert np.mean(np.array(gaps) <= 0.05) >= 0.95
