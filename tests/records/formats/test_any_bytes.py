"""Whatever a file holds, the outcome is a well-formed Record or our own error."""

import re
import struct
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from machine_formats import NAME, sealed
from record_formats import WRITERS

from mi_dl.errors import RecordError
from mi_dl.quality.inspection import inspect_signal
from mi_dl.records.discovery import list_recordings
from mi_dl.records.formats.philips_xli import decode_xli
from mi_dl.records.formats.scp_huffman import decode_huffman, read_tables
from mi_dl.records.lead_spelling import canonical_lead
from mi_dl.records.leads import STANDARD_LEADS
from mi_dl.records.reader import read_record
from mi_dl.records.record import Record
from mi_dl.records.source import Source

TOKENS = [
    b"",
    b"0",
    b"-1",
    b"1e308",
    b"1e-320",
    b"nan",
    b"inf",
    b"9" * 30,
    b"\n",
    b"\0",
    b'"',
    b",",
]
TOKENS += [b"I", b"V1", b"time", b"1:02", b"fs: 1", b"mV", b"/", b"..", b"#", b"\xff\xff\xff\x7f"]
EDITS = st.lists(
    st.tuples(
        st.sampled_from(["overwrite", "word", "insert", "cut"]),
        st.integers(0, 300) | st.integers(0, 20_000),
        st.sampled_from(TOKENS) | st.binary(max_size=8),
    ),
    min_size=1,
    max_size=4,
)


def mutated(content, edits):
    for kind, place, new in edits:
        start = stop = place % (len(content) + 1)
        if kind == "word" and (words := list(re.finditer(rb"[\w.-]+", content))):
            start, stop = words[place % len(words)].span()
        stop = {"overwrite": start + len(new), "cut": len(content)}.get(kind, stop)
        content = content[:start] + new + content[stop:]
    return content


def check_outcome(path, options):
    Source(path).files()
    list_recordings([str(path.parent)])
    try:
        record = read_record(path, **options)
    except RecordError as error:
        said = str(error)
    else:
        said = str(record.warnings)
        assert record.signal.dtype == np.float32
        assert len(record.signal) == len(set(record.leads)) > 0
        assert record.signal.shape[1] > 0
        assert not np.isinf(record.signal).any()
        assert 50 <= record.fs <= 32_000
    assert NAME not in said


@pytest.mark.parametrize(
    ("variant", "file"),
    [
        ("wfdb: header", "ecg.hea"),
        ("wfdb: format 24", "ecg.hea"),
        ("wfdb: segments", "ecg.hea"),
        ("challenge: 2020", "A0001.mat"),
        ("atm: mat", "ecgm.info"),
        ("mat: level 4", "ecg.mat"),
        ("mat: level 5", "ecg.mat"),
        ("mat: compressed", "ecg.mat"),
        ("edf: plus", "ecg.edf"),
        ("npy: named fields", "ecg.npy"),
        ("text: row of units", "ecg.csv"),
        ("text: spaces", "ecg.txt"),
        ("text: unnamed with times", "ecg.csv"),
        ("text: utf-16 tsv", "ecg.tsv"),
        ("xlsx: plain", "ecg.xlsx"),
        ("mat: struct", "ecg.mat"),
        ("mat: 7.3", "ecg.mat"),
        ("npz: plain", "ecg.npz"),
        ("npz: compressed", "ecg.npz"),
        ("hdf5: attributes", "ecg.h5"),
        ("parquet: columns", "ecg.parquet"),
        *((name, None) for name in WRITERS if name.startswith("machine")),
    ],
)
def test_damaged_file(variant, file, ecg, tmp_path):
    length = 200 if variant.startswith("edf") else 50
    path, options = WRITERS[variant](replace(ecg, signal=ecg.signal[:, :length]), tmp_path)
    file = file or path.name
    content = (tmp_path / file).read_bytes()

    @given(EDITS)
    def check(edits):
        damaged = mutated(content, edits)
        # With its checksum mended, so that the damage gets as far as the parser.
        (tmp_path / file).write_bytes(sealed(damaged[6:]) if "scp" in variant else damaged)
        check_outcome(path, options)

    check()


@pytest.mark.parametrize(
    "suffix",
    [
        ".hea",
        ".info",
        ".mat",
        ".edf",
        ".npy",
        ".csv",
        ".xlsx",
        ".dcm",
        ".scp",
        ".xml",
        ".h5",
        ".npz",
        ".parquet",
    ],
)
def test_arbitrary_file(suffix, tmp_path):
    tokens = st.lists(st.sampled_from([*TOKENS, b" ", b"1", b"\n", b"\n2,", b"\n3,"]), max_size=60)

    @given(st.binary() | tokens.map(b"".join), st.booleans())
    def check(content, flags):
        (tmp_path / f"a{suffix}").write_bytes(content)
        check_outcome(tmp_path / f"a{suffix}", {"fs": 100, "leads": "I,II"} if flags else {})

    check()


@given(st.binary(max_size=300), st.integers(1, 3))
def test_arbitrary_xli(content, count):
    with suppress(RecordError):
        block = struct.pack("<I4x", len(content)) + content
        assert len(decode_xli(block * count, count)) == count


@given(
    st.binary(max_size=100), st.integers(0, 200), st.none() | st.binary(min_size=27, max_size=27)
)
def test_arbitrary_huffman_codes(content, count, codes):
    with suppress(RecordError):
        tables = read_tables(b"\1\0\3\0" + codes if codes else struct.pack("<H", 19_999))
        values, used = decode_huffman(content, tables, count)
        assert len(values) <= count
        assert used <= len(content)


@given(st.text())
def test_arbitrary_lead_name(name):
    assert canonical_lead(name) in (None, *STANDARD_LEADS, "X", "Y", "Z")


@given(arrays(np.float32, st.tuples(st.just(3), st.integers(0, 600))), st.floats(50, 300))
def test_arbitrary_signal(signal, fs):
    with suppress(RecordError):
        inspection = inspect_signal(Record(signal, ("I", "II", "III"), fs), ["aVF"])
        assert np.isfinite(inspection.record.signal).all()
