"""A file whose stated length is not its true one gives the whole samples that are there."""

import os
import re
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from machine_formats import (
    default_code,
    write_cardiosoft,
    write_dicom,
    write_muse,
    write_philips,
    write_scp,
)
from record_formats import (
    write_atm,
    write_challenge,
    write_edf,
    write_segments,
    write_wfdb,
    write_wfdb_format,
)

from mi_dl.errors import RecordError
from mi_dl.records.reader import read_record


def rewritten(path, old, new):
    content, count = re.subn(old, new, path.read_bytes())
    assert count
    path.write_bytes(content)
    return path


def without_checksums(header):
    return rewritten(header, rb" -?\d+ 0 (\w+)\n", rb" 0 0 \1\n")


def edf(record, folder, length):
    content = (path := write_edf(record, folder, plus=True)[0]).read_bytes()
    path.write_bytes(content[:236] + b"%-8d" % (length // 200) + content[244:])
    return path


def wfdb(record, folder, length):
    header = without_checksums(write_wfdb(record, folder)[0])
    return rewritten(header, b"200 800", b"200 %d" % length)


def dicom(record, folder, length):
    def announce(dataset):
        dataset.WaveformSequence[1].NumberOfWaveformSamples = length

    return write_dicom(record, folder, edit=announce)[0]


def xml(write, old, new, per_sample=1):
    return lambda record, folder, length: rewritten(
        write(record, folder)[0], old, new % (length * per_sample)
    )


STATING = {
    "edf": edf,
    "wfdb": wfdb,
    "dicom": dicom,
    "muse": xml(write_muse, b"Total>800", b"Total>%d"),
    "cardiosoft": xml(write_cardiosoft, b"Total>800", b"Total>%d"),
    "philips": xml(partial(write_philips, version="1.03"), b'="4000"', b'="%d"', per_sample=5),
    "scp": lambda record, folder, length: write_scp(record, folder, stated=length)[0],
    "scp huffman": lambda record, folder, length: write_scp(
        record, folder, default_code, order=2, stated=length
    )[0],
}


@pytest.mark.parametrize("seconds", [2, 6, 7])
@pytest.mark.parametrize("variant", STATING)
def test_another_stated_length(variant, seconds, ecg, tmp_path):
    record = read_record(STATING[variant](ecg, tmp_path, 200 * seconds))
    rows = [record.leads.index(lead) for lead in ecg.leads]
    np.testing.assert_allclose(record.signal[rows], ecg.signal, atol=1e-4)
    (warning,) = record.warnings
    assert f"states {seconds} s, but holds 4 s" in warning


def test_edf_whose_count_was_never_written(ecg, tmp_path):
    assert "states 0 s, but holds 4 s" in read_record(edf(ecg, tmp_path, 0)).warnings[0]


@pytest.mark.parametrize(
    ("write", "file", "cut", "left"),
    [
        (write_edf, "ecg.edf", 5, 600),
        (write_wfdb, "ecg.dat", 24 * 100 + 5, 699),
        (write_wfdb, "ecg.dat", 24 * 400, 400),
        (partial(write_wfdb_format, fmt="24"), "ecg.dat", 36 * 100 + 5, 699),
        (write_challenge, "A0001.mat", 24 * 100 + 5, 699),
        (write_atm, "ecgm.mat", 24 * 100 + 5, 699),
        (partial(write_dicom, syntax="1.2.840.10008.1.2"), "ecg.dcm", 24 * 100 + 5, 699),
    ],
)
def test_a_file_that_is_cut_short(write, file, cut, left, ecg, tmp_path):
    path, _ = write(ecg, tmp_path)
    os.truncate(tmp_path / file, (tmp_path / file).stat().st_size - cut)
    record = read_record(path)
    np.testing.assert_allclose(record.signal, ecg.signal[:, :left], atol=1e-4)
    (warning,) = record.warnings
    assert f"states 4 s, but holds {left / 200:g} s" in warning


def test_what_a_segment_lacks_is_a_gap(ecg, tmp_path):
    path, _ = write_segments(ecg, tmp_path)
    os.truncate(tmp_path / "part1.dat", 24 * 200)
    record, expected = read_record(path), ecg.signal.copy()
    expected[:, 200:266] = np.nan
    np.testing.assert_allclose(record.signal, expected)
    assert "Not the stated length" in record.warnings[0]


def test_checksums_vouch_for_the_stated_length_of_a_longer_file(ecg, tmp_path):
    path, _ = write_wfdb(ecg, tmp_path)
    with (tmp_path / "ecg.dat").open("ab") as stream:
        stream.write(bytes(24 * 400))
    record = read_record(path)
    np.testing.assert_allclose(record.signal, ecg.signal)
    assert "holds 2 s more" in record.warnings[0]


@pytest.mark.parametrize("channels", [6, 8, 15])
def test_another_number_of_channels_is_not_taken_for_another_length(channels, ecg, tmp_path):
    path = without_checksums(write_wfdb(ecg, tmp_path)[0])
    counts = np.rint(2000 * ecg.signal[np.arange(channels) % 12]).astype("<i2")
    (tmp_path / "ecg.dat").write_bytes(counts.T.tobytes())
    with pytest.raises(RecordError, match=f"the size and the look of {channels}"):
        read_record(path)


@pytest.mark.parametrize("code", [None, default_code], ids=["plain", "huffman"])
@pytest.mark.parametrize(
    "size", [lambda size: size % 65536, lambda size: min(size, 65535)], ids=["wraps", "stops"]
)
def test_scp_leads_beyond_their_size_field(size, code, ecg, tmp_path):
    signal = np.tile(ecg.signal[9:11], 45)
    path, _ = write_scp(replace(ecg, signal=signal, leads=("V4", "V5")), tmp_path, code, size=size)
    record = read_record(path)
    np.testing.assert_allclose(record.signal, signal, atol=1e-6)
    (warning,) = record.warnings
    assert "All 180 s are used" in warning
