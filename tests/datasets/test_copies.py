from dataclasses import replace

import numpy as np
import pytest
from record_formats import WRITERS

from mi_dl import read_record
from mi_dl.datasets.cohort import Entry
from mi_dl.datasets.copies import Copies, find_copies
from mi_dl.datasets.signal_sketch import empty_sketch, sketch_of
from mi_dl.datasets.synthetic import simulate_record
from mi_dl.records.leads import select_leads
from mi_dl.records.source import Source


def groups_of(records):
    return find_copies(np.stack([sketch_of(record) for record in records])).groups


def test_one_signal_is_recognised_across_formats(ecg, tmp_path):
    records = [ecg]
    for number, write in enumerate(list(WRITERS.values())[::4]):
        (folder := tmp_path / str(number)).mkdir()
        path, options = write(ecg, folder)
        records.append(read_record(path, **options))
    assert groups_of(records) == (tuple(range(len(records))),)


def with_gap(signal):
    return np.where(np.arange(signal.shape[1]) == 7, np.nan, signal)


CHANGES = {
    "rounded to 2 uV": lambda r: replace(r, signal=np.rint(500 * r.signal) / 500),
    "other gains": lambda r: replace(r, signal=r.signal * np.linspace(1, 5, 15)[:, None] + 3),
    "another rate in the header": lambda r: replace(r, fs=r.fs / 2),
    "leads in another order": lambda r: select_leads(r, r.leads[::-1]),
    "fewer leads": lambda r: select_leads(r, ["II", "V2"]),
    "a missing sample": lambda r: replace(r, signal=with_gap(r.signal)),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_copy_is_found_among_other_records(change):
    records = [simulate_record(None, seconds=4, fs=500, seed=seed) for seed in range(5)]
    assert groups_of([*records, CHANGES[change](records[2])]) == ((2, 5),)


def test_what_is_only_alike_is_no_copy(ecg):
    rng = np.random.default_rng(0)
    noisy = [replace(ecg, signal=ecg.signal + rng.normal(0, 0.02, ecg.signal.shape)) for _ in "ab"]
    other_v6 = replace(ecg, signal=np.vstack([ecg.signal[:-1], ecg.signal[-1:, ::-1]]))
    flat = replace(ecg, signal=np.full_like(ecg.signal, 0.3))
    assert groups_of([ecg, *noisy, other_v6, flat, flat]) == ()
    assert groups_of([select_leads(ecg, ["I"]), select_leads(ecg, ["V1"])]) == ()
    assert find_copies(np.stack([empty_sketch()] * 2)).groups == ()


def test_real_records_are_told_apart_and_their_rounded_copies_found(real_data):
    headers = sorted((real_data / "ptb-xl" / "records100").rglob("*.hea"))[:200]
    records = [read_record(header) for header in headers]
    copies = [CHANGES["rounded to 2 uV"](record) for record in records]
    assert groups_of(records + copies) == tuple((n, n + 200) for n in range(200))


def test_patients_are_joined_along_a_chain_of_copies():
    entries = [Entry(Source(""), str(n), patient) for n, patient in enumerate("dbbcaec")]
    joined = Copies(((0, 1), (2, 3))).with_patients_joined(entries)
    assert "".join(entry.patient for entry in joined) == "ddddaed"
