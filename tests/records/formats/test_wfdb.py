import numpy as np
import pytest
import wfdb
from record_formats import write_atm, write_challenge, write_segments, write_wfdb

from mi_dl.errors import RecordError
from mi_dl.records.discovery import find_records
from mi_dl.records.formats import wfdb_record
from mi_dl.records.leads import STANDARD_LEADS
from mi_dl.records.reader import read_comments, read_record
from mi_dl.records.source import Source


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize(
    ("fmt", "bits"), [("16", 16), ("24", 24), ("32", 32), ("80", 8), ("212", 12), ("516", 16)]
)
def test_equals_the_wfdb_package(fmt, bits, tmp_path, monkeypatch):
    monkeypatch.setattr(wfdb_record, "_BLOCK_VALUES", 400)
    digital = np.random.default_rng(0).integers(-100, 100, (501, 3))
    digital[40:50, 2] = -(2 ** (bits - 1))
    wfdb.wrsamp(
        "r",
        360,
        ["mV", "mmHg", "mV"],
        ["II", "ABP", "V1"],
        d_signal=digital,
        fmt=[fmt] * 3,
        adc_gain=[200, 3, 123.5],
        baseline=[7, 0, -20],
        comments=["age: 60", "two words"],
        write_dir=str(tmp_path),
    )
    reference = wfdb.rdrecord(str(tmp_path / "r"), channels=[0, 2])
    record = read_record(tmp_path / "r")
    assert (record.leads, record.fs) == (("II", "V1"), 360)
    assert np.isnan(record.signal).sum() == 10
    np.testing.assert_allclose(record.signal, reference.p_signal.T, rtol=1e-6)
    window = read_record(tmp_path / "r", start=33 / 360, duration=301 / 360)
    np.testing.assert_allclose(window.signal, reference.p_signal.T[:, 33:334], rtol=1e-6)
    assert read_comments(Source(tmp_path / "r")) == reference.comments


def test_leads_with_several_samples_a_frame_keep_their_rate(tmp_path):
    frames = np.arange(600, dtype="<i2").reshape(200, 3)
    (tmp_path / "r.dat").write_bytes(frames.tobytes())
    lines = ["r 2 125 200", "r.dat 16x2 100 16 0 0 0 0 II", "r.dat 16 1/mmHg 16 0 0 0 0 ABP"]
    (tmp_path / "r.hea").write_text("\n".join(lines))
    record = read_record(tmp_path / "r", start=3 / 250)
    assert record.fs == 250
    np.testing.assert_allclose(record.signal[0], frames[:, :2].ravel()[3:] / 100, rtol=1e-6)


def test_real_records_equal_the_wfdb_package(real_data):
    for folder in ("ptb", "ludb", "ptb-xl/records100/00000", "ptb-xl/records500"):
        for path in find_records(real_data / folder)[:6]:
            reference = wfdb.rdrecord(str(path.with_suffix("")))
            np.testing.assert_allclose(read_record(path).signal, reference.p_signal.T, atol=1e-6)
            assert read_comments(Source(path)) == reference.comments


def test_real_record_without_its_frank_leads(real_data):
    record = read_record(real_data / "ptb/patient012/s0043lre")
    assert record.leads == STANDARD_LEADS
    assert "s0043lre.xyz is missing" in record.warnings[0]


def test_a_renamed_copy_reads_its_own_signal_beside_the_original(ecg, make_ecg, tmp_path):
    write_wfdb(make_ecg(seconds=4, fs=200.0, interval=0.6), tmp_path, "original")
    path, _ = write_wfdb(ecg, tmp_path, "copy", inner="original")
    np.testing.assert_allclose(read_record(path).signal, ecg.signal)


def test_a_header_renamed_alone_finds_its_signal_and_is_listed_once(ecg, tmp_path):
    path = write_wfdb(ecg, tmp_path)[0].rename(tmp_path / "new.hea")
    np.testing.assert_allclose(read_record(path).signal, ecg.signal)
    assert find_records(tmp_path) == [path]


def test_a_header_cannot_reach_outside_its_folder(ecg, tmp_path):
    path, _ = write_wfdb(ecg, tmp_path)
    (tmp_path / "inner").mkdir()
    path = path.rename(tmp_path / "inner/ecg.hea")
    edit(path, "ecg.dat", "../ecg.dat")
    with pytest.raises(RecordError, match=r"ecg\.dat is missing"):
        read_record(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ecg 12 200 800", "ecg 12", "--fs"),
        ("ecg 12 200 800", "ecg 13 200 800", "announces 13 lines and 12 follow"),
        ("ecg 12 200 800", "ecg 12 0.2 800", "0.2 Hz is outside"),
        ("2000/mV", "0/mV", "no gain"),
        ("2000/mV", "2000/adu", "raw ADC counts"),
        ("2000/mV", "high", "line 2 of ecg.hea"),
        ("dat 16 ", "dat 17 ", "format 17"),
        (" V2\n", " V1\n", "two channels are named as lead V1"),
    ],
)
def test_faulty_header(old, new, message, ecg, tmp_path):
    path, _ = write_wfdb(ecg, tmp_path)
    edit(path, old, new)
    with pytest.raises(RecordError, match=message) as error:
        read_record(path)
    assert str(error.value).startswith(str(path))


def test_a_changed_sample_fails_the_checksum(ecg, tmp_path):
    path, _ = write_wfdb(ecg, tmp_path)
    np.memmap(tmp_path / "ecg.dat", "<i2")[12 * 100 + 6] += 1
    with pytest.raises(RecordError, match="checksum for 'V1'"):
        read_record(path)


@pytest.mark.parametrize("write", [write_wfdb, write_challenge, write_atm, write_segments])
def test_empty_then_missing_signal_file(write, ecg, tmp_path):
    write(ecg, tmp_path)
    header = min(p for p in tmp_path.iterdir() if p.suffix in (".hea", ".info"))
    signal = max(p for p in tmp_path.iterdir() if p.suffix in (".dat", ".mat"))
    signal.write_bytes(signal.read_bytes()[:20])
    with pytest.raises(RecordError, match=f"{signal.name} is truncated"):
        read_record(header)
    signal.unlink()
    with pytest.raises(RecordError, match=f"{signal.name} is missing"):
        read_record(header)


def test_a_missing_segment_is_named(ecg, tmp_path):
    path, _ = write_segments(ecg, tmp_path)
    edit(path, "part2", "part\0")
    with pytest.raises(RecordError, match=r"segment 'part.*' is missing"):
        read_record(path)


def test_a_null_segment_is_a_gap(ecg, tmp_path):
    path, _ = write_segments(ecg, tmp_path)
    path.write_text("ecg/3 12 200 850\npart1 266\n~ 50\npart2 534\n")
    expected = np.insert(ecg.signal, [266] * 50, np.nan, axis=1)
    np.testing.assert_allclose(read_record(path).signal, expected)


def test_channels_without_lead_names_need_the_flag(ecg, tmp_path):
    path, _ = write_wfdb(ecg, tmp_path, labels=[f"ECG{n}" for n in range(12)])
    with pytest.raises(RecordError, match="Name the 12 columns in order with --leads"):
        read_record(path)
    record = read_record(path, leads=["skip", "ii", *["skip"] * 10])
    assert record.leads == ("II",)
    np.testing.assert_allclose(record.signal, ecg.signal[1:2])


@pytest.mark.parametrize("storage", ["61", "61x2"])
def test_format_61_is_big_endian(storage, tmp_path):
    values = np.arange(-300, 300) * 100
    (tmp_path / "r.dat").write_bytes(values.astype(">i2").tobytes())
    frames = 600 if storage == "61" else 300
    (tmp_path / "r.hea").write_text(f"r 1 100 {frames}\nr.dat {storage} 1000 16 0 0 0 0 II\n")
    np.testing.assert_allclose(read_record(tmp_path / "r").signal[0], values / 1000, rtol=1e-6)


@pytest.mark.parametrize("name", ["medians/ecg", "a\\b\\ecg", "records/100"])
def test_a_folder_in_the_record_line(name, ecg, tmp_path):
    path, _ = write_wfdb(ecg, tmp_path)
    edit(path, "ecg 12", f"{name} 12")
    edit(path, "ecg.dat", "medians/ecg.dat")
    np.testing.assert_allclose(read_record(path).signal, ecg.signal)


def test_checksums_are_off_without_a_length(ecg, tmp_path):
    path, _ = write_wfdb(ecg, tmp_path)
    edit(path, "200 800", "200")
    (tmp_path / "ecg.dat").write_bytes((tmp_path / "ecg.dat").read_bytes()[: 24 * 500])
    np.testing.assert_allclose(read_record(path).signal, ecg.signal[:, :500])


def test_extra_signal_lines_are_ignored_unless_the_file_holds_them(ecg, tmp_path):
    path, _ = write_wfdb(ecg, tmp_path)
    text = path.read_text()
    path.write_text(text + "ecg.dat 16 200 16 0 0 0 0 vx\nsigned by the technician\n")
    np.testing.assert_allclose(read_record(path).signal, ecg.signal)
    path.write_text(text.replace("ecg 12", "ecg 8"))
    with pytest.raises(RecordError, match=r"announces 8 signals.*has the size of 12"):
        read_record(path)


@pytest.mark.parametrize(
    ("comments", "age", "sex"),
    [
        ("# age: 81\n# sex: female\n# Start lysis therapy (hh.mm): 19:45", 81, "female"),
        ("#<age>: 51\n#<sex>: M", 51, "male"),
        ("#<age>: >89\n#<sex>: F", 90, "female"),
        ("#Age: NaN\n#Sex: Unknown", None, None),
        ("#Age: 300\n#Sex: Male", 90, "male"),
        ("# Age: 18 months  Sex: F  NYHA class: III", 1.5, "female"),
        ("# donor age: 30\n# stage: 2\n# age: -1", None, None),
    ],
)
def test_age_and_sex_in_comments(comments, age, sex, ecg, tmp_path):
    path, _ = write_wfdb(ecg, tmp_path)
    path.write_text(path.read_text() + comments)
    record = read_record(path)
    assert (record.age, record.sex) == (age, sex)


def write_with_extremes(folder, fmt="16", gap_is_minimum=False):
    """Each lead's maximum and minimum stand where its initial value and checksum belong."""
    digital = np.random.default_rng(0).integers(-90, 90, (500, 3))
    digital[400], digital[450] = [100, 101, 102], [-100, -101, -102]
    minima = digital.min(axis=0)
    digital[40:50, 2] = -(2 ** ({"16": 16, "212": 12, "24": 24}[fmt] - 1))
    if gap_is_minimum:
        minima = digital.min(axis=0)
    leads = ["I", "II", "V1"]
    scale = {"fmt": [fmt] * 3, "adc_gain": [100] * 3, "baseline": [0] * 3}
    wfdb.wrsamp("r", 100, ["mV"] * 3, leads, d_signal=digital, write_dir=str(folder), **scale)
    lines = [
        f"r.dat {fmt} 100(0)/mV 16 0 {high} {low} 0 {lead}"
        for high, low, lead in zip(digital.max(axis=0), minima, leads, strict=True)
    ]
    (folder / "r.hea").write_text("\n".join(["r 3 100 500", *lines]))
    return np.where(digital < -102, np.nan, digital / 100).T


@pytest.mark.parametrize("fmt", ["16", "212", "24"])
@pytest.mark.parametrize("gap_is_minimum", [False, True])
def test_extremes_in_place_of_checksums(fmt, gap_is_minimum, tmp_path, monkeypatch):
    monkeypatch.setattr(wfdb_record, "_BLOCK_VALUES", 420)
    signal = write_with_extremes(tmp_path, fmt, gap_is_minimum)
    for name in ("r.hea", "r.dat"):
        record = read_record(tmp_path / name)
        np.testing.assert_allclose(record.signal, signal, rtol=1e-6)
        assert record.warnings == ()
    window = read_record(tmp_path / "r", start=1, duration=2)
    np.testing.assert_allclose(window.signal, signal[:, 100:300], rtol=1e-6)


@pytest.mark.parametrize(
    ("frame", "value", "window"),
    [
        (150, 102, {}),
        (150, -102, {}),
        (400, 100, {}),
        (450, -100, {}),
        (150, 102, {"start": 1, "duration": 2}),
        (150, -102, {"start": 1, "duration": 2}),
    ],
)
def test_a_changed_extreme_is_refused(frame, value, window, tmp_path):
    write_with_extremes(tmp_path)
    np.memmap(tmp_path / "r.dat", "<i2")[3 * frame + 1] = value
    with pytest.raises(RecordError, match=r"r\.dat fails .* maximum and minimum for 'II'"):
        read_record(tmp_path / "r", **window)


@pytest.mark.parametrize("window", [{}, {"start": 1, "duration": 2}])
def test_extremes_refuse_a_damaged_packed_file(window, tmp_path):
    write_with_extremes(tmp_path, "212")
    np.memmap(tmp_path / "r.dat", "u1")[600:630] = 0x77
    with pytest.raises(RecordError, match="damaged"):
        read_record(tmp_path / "r", **window)


@pytest.mark.parametrize(("initial", "checksum"), [(7, -400), (0, -401), (-200, -401)])
def test_a_checksum_below_the_initial_value_is_no_minimum(initial, checksum, tmp_path):
    """With a wrong initial value the true checksum decides; with a usual one, a part is read."""
    values = np.arange(-200, 200)
    values[-1] -= 200
    (tmp_path / "r.dat").write_bytes(values.astype("<i2").tobytes())
    (tmp_path / "r.hea").write_text(f"r 1 100 400\nr.dat 16 100 16 0 {initial} {checksum} 0 II\n")
    window = read_record(tmp_path / "r", start=2, duration=1)
    np.testing.assert_allclose(window.signal[0], values[200:300] / 100, rtol=1e-6)
