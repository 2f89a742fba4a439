from string import Formatter

import numpy as np
import pytest
from simulated_faults import swap_columns

from mi_dl.datasets.synthetic import simulate_record
from mi_dl.dsp.filters import Spectrum
from mi_dl.features.preprocessing import Preprocessing, prepare
from mi_dl.inference.bundle import PRETRAINED, Bundle
from mi_dl.quality import beat_finding
from mi_dl.quality.findings import Finding, Notice, Refusal, Unfit
from mi_dl.records.leads import STANDARD_LEADS, select_leads
from mi_dl.records.record import Record

ANY = Preprocessing(any_leads=True)
WORDED = {
    "leads",
    "others",
    "others[0]",
    "pairs",
    "beats",
    "check_rate",
    "change",
    "losses",
    "faults",
}


@pytest.mark.parametrize("kind", [*Notice, *Unfit, *Refusal], ids=str)
def test_every_kind_can_be_put_into_words(kind):
    template = kind.value[0] if isinstance(kind, Unfit) else kind.value
    names = {name for _, name, *_ in Formatter().parse(template) if name} - WORDED
    finding = Finding(kind, ("V1", "V2"), dict.fromkeys(names, 2), ("I",))
    for words in (finding.as_warning(), finding.as_refusal()):
        assert words.endswith(".")
        assert "{" not in words


def test_warnings_of_other_leads_share_their_kind():
    whole = select_leads(simulate_record(fs=250), STANDARD_LEADS)
    whole = Record(whole.signal, whole.leads, whole.fs, warnings=("From the reader.",))
    one, other = (prepare(swap_columns(whole, *pair), ANY) for pair in (("V2", "V3"), ("V1", "V5")))
    assert one.warnings != other.warnings
    assert one.warning_kinds == other.warning_kinds == ("From the reader.", "Notice.CHEST_PAIR")
    assert other.findings == (Finding(Notice.CHEST_PAIR, ("V1", "V5")),)


def test_leaving_out_a_lead_that_had_no_vote_does_not_search_again(make_ecg, monkeypatch):
    searches, search = [], beat_finding.mark_beats
    monkeypatch.setattr(beat_finding, "mark_beats", lambda *a: searches.append(a) or search(*a))
    record = make_ecg()
    record.signal[8] = np.random.default_rng(0).normal(0, 0.001, 2500)
    assert prepare(record, ANY).findings == (Finding(Unfit.FLAT, ("V3",)),)
    assert len(searches) == 1


def test_a_shipped_model_takes_the_copy_that_the_checks_made(make_ecg, monkeypatch):
    rates, work = [], Spectrum._filtered
    monkeypatch.setattr(Spectrum, "_filtered", lambda *a: rates.append(a[1]) or work(*a))
    prepare(make_ecg(), Bundle(PRETRAINED / "resnet-robust").description.preprocessing)
    assert rates == [200, 1000]


def test_a_column_of_a_few_samples_is_left_out(make_ecg):
    record = make_ecg()
    record.signal[:6, 1250:] = record.signal[6:, :1250] = np.nan
    record.signal[8:, 1254:] = np.nan
    assert prepare(record, ANY).used_leads == STANDARD_LEADS[:8]
