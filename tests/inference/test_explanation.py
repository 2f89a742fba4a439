import numpy as np
import pytest
from beat_shapes import J_POINT, P_PEAK, QRS_ONSET, T_PEAK, beat_train
from reports.handmade_models import handmade_model

from mi_dl.datasets.synthetic import simulate_record
from mi_dl.errors import UsageError
from mi_dl.features.preprocessing import prepare
from mi_dl.inference.bundle import PRETRAINED, Bundle
from mi_dl.inference.explanation import PARTS, explain

LEADS = ("II", "aVF", "V2")
INSIDE = {"P": P_PEAK, "Q": -28, "QRS": 38, "ST": 100, "T": T_PEAK}


def one_beat(**amplitudes):
    signal, (peak,) = beat_train(beats=1, **amplitudes)
    return signal[:, peak - 250 : peak + 401].astype(np.float32)


HEALTHY = one_beat(q=[0, 0, 0], st=[0, 0, 0], t=[0.3, 0.3, 0.3])
INFARCT = one_beat(q=[-0.4, -0.4, -0.2], st=[0.2, 0.2, -0.1], t=[-0.3, -0.3, 0.6], p=0.2)


def reader_of(lead, part, gain=1.0):
    """Weights that read a single sample."""
    weights = np.zeros((len(LEADS), 651))
    weights[LEADS.index(lead), 250 + INSIDE[part]] = gain
    return weights


def model(tmp_path, *detectors, **options):
    return handmade_model(tmp_path / "m", LEADS, np.array(detectors), reference=HEALTHY, **options)


@pytest.mark.parametrize("part", PARTS)
def test_all_credit_goes_to_the_one_sample_that_the_model_reads(tmp_path, part):
    weights = reader_of("aVF", part, 3)
    values = explain(model(tmp_path, weights), INFARCT).attributions["mi"]["MI"].values
    expected = np.zeros((3, 5))
    expected[1, PARTS.index(part)] = (weights * (INFARCT - HEALTHY)).sum()
    assert abs(expected).max() > 0.05
    np.testing.assert_allclose(values, expected, atol=0.01)


def test_leads_with_the_same_evidence_share_the_credit(tmp_path):
    # Either lead alone gives the full score, so occlusion would credit neither.
    bundle = model(tmp_path, reader_of("II", "ST", 10), reader_of("aVF", "ST", 10))
    values = explain(bundle, INFARCT).attributions["mi"]["MI"].values
    np.testing.assert_allclose(values[:, PARTS.index("ST")], [1, 1, 0], atol=0.01)


def test_each_site_is_explained_against_the_others(tmp_path):
    sites = {"IMI": reader_of("II", "ST", 10), "ASMI": reader_of("V2", "T", 2)}
    explained = explain(
        model(tmp_path, np.zeros((3, 651)), site_weights=sites), INFARCT
    ).attributions["site"]
    np.testing.assert_allclose(explained["IMI"].values.sum(axis=1), [2, 0, -0.6], atol=0.01)
    assert (explained["IMI"].strongest_lead, explained["ASMI"].strongest_lead) == ("II", "V2")


def test_a_saturated_model_still_points_at_its_evidence(tmp_path):
    sure = reader_of("aVF", "ST", 2000)
    result = explain(model(tmp_path, sure, site_weights={"IMI": sure, "AMI": -sure}), INFARCT)
    for attribution in (result.attributions["mi"]["MI"], result.attributions["site"]["IMI"]):
        assert np.isfinite(attribution.values).all()
        assert attribution.strongest_lead == "aVF"


def test_an_offset_is_not_an_st_shift(tmp_path):
    values = (
        explain(model(tmp_path, reader_of("II", "ST", 5)), HEALTHY + 0.3)
        .attributions["mi"]["MI"]
        .values
    )
    np.testing.assert_allclose(values, 0, atol=1e-3)


def test_parts_follow_the_beat_or_are_marked_as_assumed(tmp_path):
    bundle = model(tmp_path, reader_of("II", "ST"))
    found = explain(bundle, INFARCT)
    assert found.delineated
    np.testing.assert_allclose(found.edges[1:4:2], [250 + QRS_ONSET, 250 + J_POINT], atol=12)
    flat = explain(bundle, np.zeros_like(INFARCT))
    assert not flat.delineated
    assert (np.diff(flat.edges) > 0).all()


def test_refusals(tmp_path):
    with pytest.raises(UsageError, match=r"\(3, 651\)"):
        explain(model(tmp_path, reader_of("II", "ST")), INFARCT[:2])
    classical = handmade_model(tmp_path / "c", LEADS, np.zeros((1, 4)), features="morphology")
    with pytest.raises(UsageError, match="handcrafted features"):
        explain(classical, INFARCT)


@pytest.mark.parametrize(
    ("site", "facing"), [("IMI", {"II", "III", "aVF"}), ("ASMI", {"V1", "V2", "V3", "V4"})]
)
def test_the_shipped_model_looks_at_the_leads_that_face_the_infarct(site, facing):
    bundle = Bundle(PRETRAINED / "resnet")
    beat = prepare(simulate_record(site), bundle.description.preprocessing).median_beat()
    first, second = explain(bundle, beat), explain(bundle, beat)
    assert first.attributions["mi"]["MI"].strongest_lead in facing
    np.testing.assert_array_equal(
        first.attributions["mi"]["MI"].values, second.attributions["mi"]["MI"].values
    )
    log_odds = (
        first.attributions["mi"]["MI"].reference_log_odds
        + first.attributions["mi"]["MI"].values.sum()
    )
    assert 1 / (1 + np.exp(-log_odds)) == pytest.approx(
        bundle.score(beat[None])["mi"][0, 0], abs=1e-5
    )
