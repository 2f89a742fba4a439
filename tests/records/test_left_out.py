"""No ECG, channel or group of leads is left out in silence."""

import base64
import json
import re
import zlib
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from machine_formats import (
    default_code,
    write_aecg,
    write_cardiosoft,
    write_dicom,
    write_muse,
    write_scp,
)
from record_formats import write_edf, write_hdf5, write_npz, write_text, write_wfdb

from mi_dl.errors import RecordError
from mi_dl.records.discovery import list_recordings
from mi_dl.records.formats import aecg, scp
from mi_dl.records.formats.xml_document import read_xml
from mi_dl.records.lead_spelling import is_other_ecg, nearest_lead
from mi_dl.records.leads import STANDARD_LEADS, select_leads
from mi_dl.records.read_options import ReadOptions
from mi_dl.records.reader import read_pieces, read_record
from mi_dl.records.source import Source


def unread_recordings(counts):
    lead, raw = counts[1].tolist(), counts.T.tobytes()
    spaced, encoded = " ".join(map(str, lead)), base64.encodebytes(raw).decode()
    notes = "".join(f"<note>sinus rhythm {n}</note>" for n in range(4000))
    return {
        "schiller.xml": "<com.xiriuz.sema.xml.schillerEDI.SchillerEDI/>",
        "listed.xml": f"<export>{notes}<data>{spaced.replace(' ', ';')}</data></export>",
        "tagged.xml": "<export>" + "".join(f'<s v="{value}"/>' for value in lead) + "</export>",
        "encoded.xml": f'<export><channel lead="II">{encoded}</channel></export>',
        "no extension": f"<export><data>{spaced}</data></export>",
        "indented.json": json.dumps({"data": {"raw": {"leadI": lead}}}, indent=8),
        "rows.json": json.dumps((counts.T / 2000).tolist()),
        "fhir.json": json.dumps({"valueSampledData": {"period": 5, "data": spaced}}),
        "objects.jsonl": "\n".join(json.dumps({"t": "x", "voltage": value}) for value in lead),
        "encoded.json": json.dumps({"ecg": encoded}),
        "json.txt": json.dumps({"samples": list(map(str, lead))}),
        "message.hl7": f"MSH|^~\\&|\rOBX|1|NA|||{spaced.replace(' ', '^')}\r",
        "kardia.atc": b"ALIVE\0\0\0\4\0\0\0info",
        "kardia": b"ALIVE\0\0\0\4\0\0\0info",
        "biopac.acq": b"\0\0\1",
        "holter.bin": b"a header\0" + raw,
        "big-endian.raw": counts.T.astype(">i2").tobytes(),
        "one after another.f32": (counts / 2000).astype("<f4").tobytes(),
    }


def test_an_ecg_in_any_format_is_refused_and_what_lies_beside_it_is_not(ecg, tmp_path):
    counts = np.rint(2000 * ecg.signal).astype("<i2")
    noise = np.random.default_rng(0).bytes(20_000)
    drawing = f'<svg><path d="M {" ".join(map(str, counts[0]))}"/></svg>'
    others = {
        "labels.json": json.dumps([{"ecg_id": n, "age": n % 90} for n in range(900)]),
        "signed.xml": f"<letter><image>{base64.b64encode(noise).decode()}</image></letter>",
        "track.gpx": "<gpx>" + '<pt lat="1.5" lon="2.5"><ele>3</ele></pt>' * 900 + "</gpx>",
        "figure.svg": f"<?xml version='1.0'?>{drawing}",
        "report.html": f"<!DOCTYPE html><html>{drawing}</html>",
        "packed.bin": zlib.compress(counts.tobytes()),
        "weights.bin": np.random.default_rng(0).normal(size=9000).astype("f4").tobytes(),
        "index.bin": np.arange(9000, dtype="<i2").tobytes(),
        "scan.tif": b"II*\0" + counts.tobytes(),
        "ecg.atr": counts[0].tobytes() * 9,
    }
    recordings = unread_recordings(counts)
    for name, content in (recordings | others).items():
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    header, _ = write_wfdb(ecg, tmp_path)
    listing = list_recordings([str(tmp_path)])
    assert {path.name for path in listing.passed_over} == others.keys()
    assert set(listing.names) == {str(header), *(str(tmp_path / name) for name in recordings)}
    for name in recordings:
        with pytest.raises(RecordError, match="Export it as DICOM"):
            read_record(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "nearest"),
    [
        *{"MLII": "II", "ML III": "III", "CM5": "V5", "ECG MCL1": "V1", "mod.V1": "V1"}.items(),
        *((name, None) for name in ("V4R", "V8 (mV)", "-aVR", "ECG", "ECG2", "Lead 1", "D4", "V")),
    ],
)
def test_channels_that_are_ecg_but_no_standard_lead(name, nearest):
    assert (is_other_ecg(name), nearest_lead(name)) == (True, nearest)


def test_other_channels_and_names_are_not():
    names = ["Resp", "ABP", "EEG C3", "C3-A2", "ecg_id", "ECG Jane Roe", "HR (bpm)", "V1", ""]
    assert not any(map(is_other_ecg, names))


@pytest.mark.parametrize(
    "write",
    [
        *(write_wfdb, write_edf, write_npz, write_dicom, write_scp),
        *(write_muse, write_cardiosoft, write_aecg),
        partial(write_text, label="{} (mV)"),
        partial(write_hdf5, layout="a dataset a lead"),
    ],
)
def test_a_channel_that_is_left_out_is_named_with_the_flag_that_takes_it(write, ecg, tmp_path):
    holter = replace(ecg, signal=ecg.signal[[10, 6]], leads=("CM5", "V1"))
    path, _ = write(holter, tmp_path)
    record = read_record(path)
    (warning,) = record.warnings
    assert record.leads == ("V1",)
    assert re.match(r"Channel left out: \w*CM5.* as V5", warning)
    both = read_record(path, leads=re.search(r"--leads (\S+)\.$", warning)[1])
    assert not both.warnings
    np.testing.assert_allclose(select_leads(both, ["V5", "V1"]).signal, holter.signal, atol=1e-4)


def test_channels_without_a_standard_counterpart(ecg, tmp_path):
    leads = ("V1", "V4R", "Nehb A")
    path, _ = write_dicom(replace(ecg, signal=ecg.signal[:3], leads=leads), tmp_path)
    (warning,) = read_record(path).warnings
    assert re.search(r"V4R, channel 3 are no standard leads.* --leads V1,skip,skip\.", warning)
    assert not read_record(path, leads="V1,skip,skip").warnings


def test_a_file_of_such_channels_alone_is_refused_by_their_names(ecg, tmp_path):
    path, _ = write_wfdb(replace(ecg, signal=ecg.signal[:2], leads=("CM5", "CC5")), tmp_path)
    with pytest.raises(RecordError, match=r"among 'CM5', 'CC5'.*--leads"):
        read_record(path)


def test_a_dicom_lead_at_another_rate_is_named(ecg, tmp_path):
    def slow_down(dataset):
        dataset.WaveformSequence[2].SamplingFrequency = 100

    signal = ecg.signal.copy()
    signal[11, 400:] = np.nan
    record = read_record(write_dicom(replace(ecg, signal=signal), tmp_path, edit=slow_down)[0])
    assert record.leads == STANDARD_LEADS[:11]
    assert "lead V6 is in a waveform of another rate" in record.warnings[0]


@pytest.mark.parametrize(
    "write",
    [
        *(write_dicom, write_muse, write_cardiosoft, write_aecg, write_scp),
        partial(write_scp, code=default_code, order=2),
    ],
)
def test_the_strip_or_the_median_beats_whichever_has_more_usable_leads(write, ecg, tmp_path):
    beats = replace(ecg, signal=ecg.signal[:, :240])

    path, _ = write(select_leads(ecg, ["II"]), tmp_path, beats=beats)
    record = read_record(path)
    np.testing.assert_allclose(record.signal, beats.signal, atol=1e-6)
    (warning,) = record.warnings
    assert "have 12 usable leads and the rhythm strip has 1" in warning
    for strip in (read_record(path, start=0), *read_pieces(Source(path), 5)):
        np.testing.assert_allclose(strip.signal, ecg.signal[1:2], atol=1e-6)
        assert "To use the beats, leave out --" in strip.warnings[0]

    # Eight leads are as good as twelve, and flat ones as good as none.
    eight = select_leads(ecg, ["I", "II", *STANDARD_LEADS[6:]])
    record = read_record(write(eight, tmp_path, beats=beats)[0])
    assert (record.signal.shape, record.warnings) == ((8, 800), ())
    filled = replace(ecg, signal=ecg.signal * (np.arange(12) == 1)[:, None])
    assert read_record(write(filled, tmp_path, beats=beats)[0]).signal.shape == (12, 240)


def test_one_real_ecg_has_the_same_median_beats_in_scp_and_aecg(real_data):
    sections = scp._sections((real_data / "vendors/hl7-example.scp").read_bytes())
    root = read_xml(real_data / "vendors/hl7-example.xml")
    ours = scp._beats(sections, ReadOptions("")), aecg._joined(list(root.iter("derivedSeries")))
    first, second = ({t.label[-2:]: t.counts * t.scale for t in beats.traces} for beats in ours)
    for lead in STANDARD_LEADS[6:]:
        np.testing.assert_allclose(first[lead], second[lead])
