"""Whatever is done to a record, it is prepared or refused: nothing else goes wrong."""

from dataclasses import replace

import numpy as np
import pytest
import simulated_faults as faults

from mi_dl.datasets.synthetic import simulate_record
from mi_dl.errors import RecordError
from mi_dl.features.preprocessing import Preprocessing, prepare
from mi_dl.inference.st_rule import j_levels
from mi_dl.records.leads import FRANK_LEADS, STANDARD_LEADS, select_leads
from mi_dl.records.paper_layout import lay_out
from mi_dl.reports.excerpt import take_excerpt
from mi_dl.reports.paper import draw_sheets

WHOLES = [select_leads(simulate_record(fs=fs), STANDARD_LEADS) for fs in (50, 100, 250)]
SETTINGS = [
    Preprocessing(beats="median", any_leads=True),
    Preprocessing(beats="median"),
    Preprocessing(leads=FRANK_LEADS),
    Preprocessing(leads=("II",), beats="median"),
]


def mangled(rng):
    record = WHOLES[rng.integers(len(WHOLES))]
    layout = str(rng.choice(list(faults.ROWS)))
    forms = [
        lambda: record,
        lambda: faults.on_paper(record, layout, ["II"] * rng.integers(2), rng.choice([0, np.nan])),
        lambda: faults.side_by_side(record, layout),
        lambda: lay_out(faults.side_by_side(record, layout), layout),
        lambda: faults.as_median_beat(record),
        lambda: faults.with_pulse(record, rng),
        lambda: faults.with_noise(record, rng, rng.uniform(0, 5), rng.uniform(1, 9)),
        lambda: faults.with_signal(record, record.signal[:, : rng.integers(4 * record.fs)]),
    ]
    record = forms[rng.integers(len(forms))]()
    signal = record.signal.copy()
    for _ in range(rng.integers(4)):
        rows = rng.random(12) < rng.random()
        span = slice(
            *np.sort(rng.integers(-signal.shape[1] // 2, 1.5 * signal.shape[1] + 1, 2)).clip(0)
        )
        noise = rng.normal(size=signal[rows, span].shape)
        signal[rows, span] = [np.nan, 0, 1, noise, 1e7 * noise][rng.integers(5)]
    record = replace(record, signal=signal, fs=record.fs * rng.choice([1, 1, 1, 1, 1.37, 5]))
    some = [lead for lead in STANDARD_LEADS if rng.random() < 0.5] or ["II"]
    return select_leads(record, some) if rng.random() < 0.3 else record


@pytest.mark.parametrize("seed", range(4))
def test_a_mangled_record_is_prepared_or_refused(seed):
    rng, passed = np.random.default_rng(seed), 0
    for _ in range(40):
        record = mangled(rng)
        try:
            prepared = prepare(record, SETTINGS[rng.choice(4, p=[0.55, 0.15, 0.15, 0.15])])
        except RecordError:
            continue
        passed += 1
        assert np.isfinite(prepared.median_beat()).all()
        j_levels(prepared.inspection.sound, prepared.inspection.peaks)
        excerpt = take_excerpt(record, prepared)
        assert draw_sheets(excerpt, list(excerpt.signals))
    assert passed >= 5
