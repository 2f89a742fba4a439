from dataclasses import replace

import numpy as np
import pytest

from mi_dl.datasets.cohort import Entry
from mi_dl.datasets.injury import injure, injured_copy
from mi_dl.datasets.synthetic import simulate_record
from mi_dl.dsp.vcg import KORS_LEADS, kors_transform
from mi_dl.quality.inspection import inspect_signal
from mi_dl.records.leads import STANDARD_LEADS, select_leads
from mi_dl.records.source import Source
from mi_dl.targets.infarction import MIMICS, SIX_SITES, TEN_SITES, WALLS, Diagnosis, findings_target
from mi_dl.targets.kinds import UNKNOWN
from mi_dl.targets.labels import labels_of

# From any textbook: where the ST segment rises, and where it falls in return.
TEXTBOOK = {
    "ASMI": (["V1", "V2", "V3"], []),
    "AMI": (["V2", "V3", "V4"], []),
    "ALMI": (["I", "aVL", "V4", "V5"], ["III"]),
    "IMI": (["II", "III", "aVF"], ["aVL"]),
    "ILMI": (["II", "aVF", "V6"], ["aVR"]),
    "IPMI": (["II", "III", "aVF"], ["V2"]),
    "IPLMI": (["II", "aVF", "V6"], ["V1", "V2"]),
    "LMI": (["I", "aVL", "V6"], ["III"]),
    "PMI": ([], ["V1", "V2", "V3"]),
    "PLMI": (["I", "V6"], ["V1", "V2"]),
}


@pytest.fixture(scope="module")
def healthy():
    record = simulate_record(seconds=5, fs=250)
    return record, inspect_signal(record, STANDARD_LEADS)


def added(healthy, site, seed):
    record, inspection = healthy
    injured = injure(inspection, site, np.random.default_rng(seed))
    return replace(record, signal=injured.signal - record.signal)


@pytest.mark.parametrize("site", TEN_SITES)
def test_each_site_shifts_the_textbooks_leads_and_leaves_the_rest_of_the_beat(healthy, site):
    peak = round(healthy[1].peaks[1])
    changes = [added(healthy, site, seed) for seed in range(20)]
    levels = np.array([change.signal[:12, peak + 25] for change in changes])  # 100 ms after R
    up, down = ([STANDARD_LEADS.index(lead) for lead in leads] for leads in TEXTBOOK[site])
    assert (levels[:, up] > 0).sum() + (levels[:, down] < 0).sum() >= 0.95 * 20 * len(up + down)
    assert np.abs(levels).max(axis=1).min() > 0.08
    for change in changes:
        assert np.abs(change.signal[:, peak - 50 : peak - 4]).max() < 1e-3
        from_two = select_leads(select_leads(change, ["I", "II"]), STANDARD_LEADS[:6])
        np.testing.assert_allclose(change.signal[:6], from_two.signal, atol=1e-5)
        frank = kors_transform(select_leads(change, KORS_LEADS).signal)
        np.testing.assert_allclose(change.signal[12:], frank, atol=1e-5)


def test_the_shapes_range_from_tombstones_to_tall_t_waves(healthy):
    peak = round(healthy[1].peaks[1])
    courses = np.array([added(healthy, "AMI", seed).signal[8, peak:][:100] for seed in range(60)])
    at_j_point = courses[:, 13] / courses.max(axis=1)
    assert at_j_point.min() < 0.25
    assert at_j_point.max() > 0.85
    assert (courses.min(axis=1) < -0.05).any()  # some end in an inverted T wave


def entry(mi=False, sites=(), statements=(), healthy=False):
    return Entry(Source(""), "r", "p", Diagnosis(mi, None, sites, healthy, statements=statements))


def test_a_copy_teaches_a_site_that_the_model_has_and_keeps_its_own_walls():
    copies = [injured_copy(entry(), seed, STANDARD_LEADS, SIX_SITES) for seed in range(300)]
    assert {copy.diagnosis.statements[0] for copy in copies} == set(TEN_SITES)
    assert {copy.diagnosis.site for copy in copies} == set(SIX_SITES)
    lateral = next(copy for copy in copies if copy.diagnosis.statements == ("LMI",))
    assert labels_of(findings_target([*WALLS, "pacing"]), [lateral]).truth.tolist() == [
        [0, 0, 1, 0, UNKNOWN]
    ]


def test_findings_are_unknown_where_the_labels_are_silent():
    entries = [
        entry(True, ("ASMI", "IMI"), ("ASMI", "IMI", "CLBBB")),
        entry(True, (), ("INJIL",)),
        entry(True, ("IPLMI",)),
        entry(True),
        entry(),
        entry(healthy=True),
    ]
    unknown = [UNKNOWN] * 4
    assert labels_of(findings_target([*WALLS, *MIMICS]), entries).truth.tolist() == [
        [1, 1, 0, 0, 1, 0, 0, 0],
        [0, 1, 1, 0, 0, 0, 0, 0],
        [0, 1, 1, 1, *unknown],
        [*unknown, *unknown],
        [0, 0, 0, 0, *unknown],
        [0] * 8,
    ]
