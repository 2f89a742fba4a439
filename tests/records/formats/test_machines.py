"""What ECG machines export. That each variant equals its twin is in test_formats.py."""

import json
import re
import tracemalloc
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import sierraecg
from machine_formats import (
    WRITERS,
    default_code,
    write_aecg,
    write_cardiosoft,
    write_dicom,
    write_muse,
    write_philips,
    write_scp,
)

from mi_dl.archives.predictor import Predictor
from mi_dl.errors import RecordError
from mi_dl.records import limits
from mi_dl.records.leads import STANDARD_LEADS, select_leads
from mi_dl.records.reader import read_record


def edited(path, old, new):
    encoding = "utf-16" if path.read_bytes().startswith(b"\xff\xfe") else "latin-1"
    text, count = re.subn(old, new, path.read_text(encoding), flags=re.DOTALL)
    assert count
    path.write_text(text, encoding)
    return path


def test_real_exports_equal_independent_readers(real_data):
    expected = json.loads((real_data / "vendors/expected.json").read_text())
    assert len(expected) >= 11
    for name, facts in expected.items():
        record = read_record(real_data / "vendors" / name)
        rows = dict(zip(record.leads, record.signal[:, : round(9 * record.fs)], strict=True))
        assert record.fs == facts["fs"], name
        assert {lead: row.argmax() for lead, row in rows.items()} == facts["argmax"], name
        swings = {lead: np.ptp(row) for lead, row in rows.items()}
        assert swings == pytest.approx(facts["peak_to_peak"], abs=1e-4), name


def test_one_real_ecg_gets_one_probability_in_three_formats(real_data):
    records = [read_record(real_data / f"vendors/hl7-example.{s}") for s in ("dcm", "xml", "scp")]
    assert {(record.age, record.sex) for record in records} == {(49, "male")}
    predictor = Predictor.load()
    assert len({predictor.predict(record).mi_probability for record in records}) == 1


def test_xli_equals_sierraecg(ecg, tmp_path):
    path, _ = write_philips(ecg, tmp_path)
    counts = [lead.samples for lead in sierraecg.read_file(str(path)).leads]
    np.testing.assert_allclose(read_record(path).signal, np.array(counts) / 2000, atol=1e-6)


def test_real_xli_equals_sierraecg(real_data):
    for name in ("philips-1.03.XML", "philips-1.04.xml", "philips-1.04.01.xml"):
        path = real_data / "vendors" / name
        counts = [lead.samples for lead in sierraecg.read_file(str(path)).leads]
        np.testing.assert_allclose(read_record(path).signal, np.array(counts) / 200, atol=1e-6)


def test_dicom_equals_pydicom(ecg, tmp_path):
    import pydicom

    path, _ = write_dicom(ecg, tmp_path, unsigned=True)
    microvolts = pydicom.dcmread(path).waveform_array(1).T
    np.testing.assert_allclose(read_record(path).signal, microvolts / 1000, atol=1e-6)


def test_philips_residuals_are_not_taken_for_leads(ecg, tmp_path):
    record = read_record(write_philips(ecg, tmp_path, coding="Base64", residuals=True)[0])
    np.testing.assert_allclose(select_leads(record, STANDARD_LEADS).signal, ecg.signal, atol=0.002)


@pytest.mark.parametrize(
    "write",
    [
        write_muse,
        partial(write_muse, offset="LeadOffsetFirstSample"),
        write_aecg,
        partial(write_aecg, relative=True),
        write_dicom,
        partial(write_scp, code=default_code, order=1),
    ],
)
def test_leads_lie_at_the_times_that_the_file_states(write, ecg, tmp_path):
    covered = np.arange(12)[:, None] // 3 == np.arange(800) // 200
    covered[1] = True
    signal = np.where(covered, ecg.signal, np.nan)
    path, _ = write(replace(ecg, signal=signal), tmp_path)
    for start, stop in ((0, 800), (300, 500)):
        record = read_record(path, start=start / 200, duration=(stop - start) / 200)
        rows = dict(zip(record.leads, record.signal, strict=True))
        np.testing.assert_allclose([rows[n] for n in ecg.leads], signal[:, start:stop], atol=1e-6)


def test_a_strip_may_repeat_a_lead_but_not_contradict_it(ecg, tmp_path):
    path, _ = write_aecg(ecg, tmp_path)
    edited(path, "<component><sequenceSet>.*?</sequenceSet></component>", r"\g<0>\g<0>")
    np.testing.assert_allclose(read_record(path).signal, ecg.signal, atol=1e-6)
    with pytest.raises(RecordError, match="two channels are named as lead V1"):
        read_record(edited(path, "LEAD_V3", "LEAD_V1"))


@pytest.mark.parametrize(
    ("write", "strip"),
    [
        (write_muse, "<Waveform><WaveformType>Rhythm.*</Waveform>"),
        (write_cardiosoft, "<StripData>.*</StripData>"),
    ],
)
def test_the_median_beat_is_read_only_for_want_of_a_strip(write, strip, ecg, tmp_path):
    record = read_record(edited(write(ecg, tmp_path)[0], strip, ""))
    np.testing.assert_allclose(record.signal, [np.arange(9) / 2000], atol=1e-7)


@pytest.mark.parametrize(("count", "is_gap"), [(-32768, True), (0, False)])
def test_dicom_padding_is_a_gap_unless_it_is_zero_volts(count, is_gap, ecg, tmp_path):
    def pad(dataset):
        value = np.array(count, "<i2").tobytes()
        dataset.WaveformSequence[1].add_new("WaveformPaddingValue", "OW", value)

    signal = ecg.signal.copy()
    signal[3, 100:150] = count / 2000
    record = read_record(write_dicom(replace(ecg, signal=signal), tmp_path, edit=pad)[0])
    assert np.isnan(record.signal).sum() == 50 * is_gap


def test_muse_passes_on_that_a_lead_was_off(ecg, tmp_path):
    path = edited(write_muse(ecg, tmp_path)[0], "(<LeadID>V4.*?)FALSE", r"\1TRUE")
    assert read_record(path).warnings == ("The machine reports that lead V4 is detached.",)


def in_strip(**elements):
    return lambda dataset: dataset.WaveformSequence[1].update(elements)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (partial(write_scp, bimodal=1), "SCP-ECG with bimodal compression"),
        (partial(write_scp, flags=1), "SCP-ECG with reference-beat subtraction"),
        (partial(write_scp, version=30), "SCP-ECG version 3.0"),
        (partial(write_philips, version="1.02"), "Philips XML of version 1.02"),
        (partial(write_dicom, syntax="1.2.840.10008.1.2.1.99"), "deflated"),
        (partial(write_dicom, edit=in_strip(WaveformSampleInterpretation="MB")), "mu-law"),
        (partial(write_dicom, edit=in_strip(NumberOfWaveformChannels=8)), "stated channels"),
        (partial(write_dicom, edit=lambda dataset: dataset.pop("WaveformSequence")), "no waveform"),
    ],
)
def test_variants_that_are_refused_by_name(write, message, ecg, tmp_path):
    with pytest.raises(RecordError, match=message):
        read_record(write(ecg, tmp_path)[0])


@pytest.mark.parametrize(
    ("write", "old", "new", "message"),
    [
        (write_muse, "<LeadSampleSize>2", "<LeadSampleSize>1", "other than 2 bytes"),
        (write_muse, r"CRC32>\d+", "CRC32>7", "checksum"),
        (write_muse, "MICROVOLTS", "", "raw ADC counts"),
        (write_muse, "<LeadID>", "<LeadOffsetFirstSample>9</LeadOffsetFirstSample><LeadID>", "may"),
        (write_muse, "<Waveform>.*</Waveform>", "", "no waveforms"),
        (write_muse, "<LeadTimeOffset>0.0", "<LeadTimeOffset>x", "no number"),
        (write_cardiosoft, '(lead="V6">)-?\\d+', r"\1", "stated number of samples"),
        (write_cardiosoft, "StripData", "FullDisclosure", "full-disclosure"),
        (write_philips, '"XLI"', '"ZIP"', "other than XLI"),
        (partial(write_philips, coding="Plain"), '="4000"', '="3000"', "stated number of samples"),
        (write_philips, 'channel="4000"', 'channel="4000000000"', "limit"),
        (write_philips, '"I II III', '"II I III', "six limb leads"),
        (write_aecg, "<digits>", '<digits representation="B64">', "encoded"),
        (write_aecg, "<increment[^>]*>", "", "each sample's time"),
        (write_aecg, 'unit="uV"', 'unit="mm"', "not in mV"),
    ],
)
def test_faulty_xml(write, old, new, message, ecg, tmp_path):
    with pytest.raises(RecordError, match=message):
        read_record(edited(write(ecg, tmp_path)[0], old, new))


def test_a_changed_byte_fails_the_scp_checksum(ecg, tmp_path):
    path, _ = write_scp(ecg, tmp_path)
    np.memmap(path)[-100] ^= 1
    with pytest.raises(RecordError, match="checksum"):
        read_record(path)


@pytest.mark.parametrize(
    "declaration",
    ['<!ENTITY e "0.5">', '<!ENTITY e SYSTEM "{file}">', '<!ENTITY % p SYSTEM "{dtd}"> %p;', None],
)
def test_entities_are_never_expanded(declaration, ecg, tmp_path):
    """Each would give the right scale, so a parser that followed it would read the file."""
    (tmp_path / "scale").write_text("0.5")
    (tmp_path / "restecg.dtd").write_text('<!ENTITY e "0.5">')
    path, _ = write_muse(ecg, tmp_path)
    edited(path, "PerBit>0.5", "PerBit>&e;")
    subset = f"[{declaration}]" if declaration else 'SYSTEM "{dtd}"'
    places = {"file": (tmp_path / "scale").as_uri(), "dtd": (tmp_path / "restecg.dtd").as_uri()}
    with pytest.raises(RecordError, match="entit"):
        read_record(edited(path, 'SYSTEM "restecg.dtd"', subset.format(**places)))


def test_defaults_in_a_doctype_do_not_multiply(ecg, tmp_path):
    path, _ = write_muse(ecg, tmp_path)
    edited(path, 'SYSTEM "restecg.dtd"', f'[<!ATTLIST a b CDATA "{"x" * 20_000}">]')
    edited(path, "<RestingECG>", "<RestingECG>" + "<a/>" * 5000)
    tracemalloc.start()
    try:
        assert read_record(path).leads == STANDARD_LEADS
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("variant", "limit"),
    [
        *((variant, "MAX_SAMPLES") for variant in WRITERS),
        ("dicom", "MAX_BINARY_BYTES"),
        ("scp", "MAX_BINARY_BYTES"),
        ("scp huffman", "MAX_PACKED_SAMPLES"),
        ("muse", "MAX_XML_BYTES"),
        ("muse", "MAX_XML_NODES"),
    ],
)
def test_limits(variant, limit, ecg, tmp_path, monkeypatch):
    path, _ = WRITERS[variant](ecg, tmp_path)
    monkeypatch.setattr(limits, limit, 100)
    with pytest.raises(RecordError, match="the limit"):
        read_record(path)


def test_a_leap_in_time_is_not_allocated(ecg, tmp_path):
    path = edited(write_muse(ecg, tmp_path)[0], r"(V6</LeadID><LeadTimeOffset>)0.0", r"\g<1>9e11")
    with pytest.raises(RecordError, match="--start and --duration"):
        read_record(path)
