from dataclasses import replace

import numpy as np
import openpyxl
import pytest
from record_formats import table_rows, write_text, write_xlsx

from mi_dl.errors import RecordError
from mi_dl.records.discovery import find_records
from mi_dl.records.formats import sample_table
from mi_dl.records.reader import read_record
from mi_dl.records.tables.cells import parse_clock, parse_number


@pytest.fixture(params=[400_000, 2_000], ids=["one block", "many blocks"])
def read(request, ecg, tmp_path, monkeypatch):
    """Read the record's table after `edit` has changed its rows; row n is on line n + 1."""
    monkeypatch.setattr(sample_table, "_BLOCK_CELLS", request.param)

    def read(edit, fs=None, **table):
        path, _ = write_text(ecg, tmp_path, edit=lambda rows, _: edit(rows), **table)
        return read_record(path, fs=fs)

    return read


def with_cell(row, column, cell):
    def edit(rows):
        rows[row][column] = cell
        return rows

    return edit


def with_gap(ecg, leads, times):
    signal = ecg.signal.copy()
    signal[leads, times] = np.nan
    return signal


@pytest.mark.parametrize("cell", ["", "NaN", "n/a", "inf"])
def test_a_missing_value_is_a_gap(cell, read, ecg):
    record = read(with_cell(301, 2, cell))
    np.testing.assert_allclose(record.signal, with_gap(ecg, 1, 300), atol=1e-4)


@pytest.mark.parametrize("column", ["seconds", "clock", "index"])
@pytest.mark.parametrize("count", [1, 70])
def test_missing_rows_are_a_gap(column, count, read, ecg):
    record = read(lambda rows: rows[:101] + rows[101 + count :], fs=200, before=[column])
    expected = with_gap(ecg, slice(None), slice(100, 100 + count))
    np.testing.assert_allclose(record.signal, expected, atol=1e-4)


def test_a_run_of_empty_rows_is_a_gap(read, ecg):
    record = read(lambda rows: rows[:301] + [[""] * 12] * 40 + rows[341:], fs=200, before=())
    expected = with_gap(ecg, slice(None), slice(300, 340))
    np.testing.assert_allclose(record.signal, expected, atol=1e-4)


def test_a_row_written_twice_counts_once(read, ecg):
    record = read(lambda rows: rows[:301] + rows[300:])
    np.testing.assert_allclose(record.signal, ecg.signal, atol=1e-4)


def test_a_last_row_cut_short_is_left_out_with_a_warning(read, ecg):
    record = read(lambda rows: [*rows[:-1], rows[-1][:5]])
    np.testing.assert_allclose(record.signal, ecg.signal[:, :-1], atol=1e-4)
    assert "Line 801" in record.warnings[0]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (with_cell(300, 3, "0.1x"), "line 301 has '0.1x' for lead III"),
        (with_cell(300, 3, "0,1"), "line 301 has 14 cells where the others have 13"),
        (with_cell(300, 0, "soon"), "line 301 has samples but no valid time"),
        (with_cell(0, 3, "II"), "two channels are named as lead II"),
        (lambda rows: [rows[0], ["s"] + ["adu"] * 12, *rows[1:]], "raw ADC counts"),
        (lambda rows: [*rows[:300], rows[300][:-1], *rows[301:]], "line 301 has 12 cells"),
        (lambda rows: rows + rows[1:], "goes backwards at line 802"),
        (lambda rows: rows[:1] + rows[:0:-1], "Sort the rows by time"),
        (lambda rows: [*rows[:400], rows[0][::-1], *rows[400:]], "line 401 starts another table"),
        (lambda rows: [["fs: 250"], *rows], "different rates: 250, 200"),
        (lambda rows: [["Leads", *rows[0]], *rows[1:]], "names 14 columns but the rows have 13"),
        (lambda rows: rows[:1], "no samples"),
        (lambda rows: rows[1:], "--leads"),
        (lambda rows: [row[1:] for row in rows], "--fs"),
    ],
)
def test_faulty_table(edit, message, read):
    with pytest.raises(RecordError, match=message):
        read(edit)


def test_decimal_commas_between_commas_are_refused(read):
    with pytest.raises(RecordError, match="semicolons"):
        read(list, decimal=",")


@pytest.mark.parametrize("separator", [",", "."])
def test_thousands_separators_are_not_read_as_decimals(separator, read):
    def group(rows):
        grouped = ([f"{cell:,}".replace(",", separator) for cell in row] for row in rows[1:])
        return [rows[0], *grouped]

    with pytest.raises(RecordError, match="thousands separator"):
        read(group, fs=200, before=(), delimiter="\t", scale=1000, digits=0, label="{} (uV)")


def test_a_time_that_counts_rows_is_not_taken_for_milliseconds(read):
    with pytest.raises(RecordError, match=r"counts 1 a row.*--fs"):
        read(with_cell(0, 0, "time"), before=["index"])
    assert read(with_cell(0, 0, "time"), before=["index"], fs=200).fs == 200
    assert read(with_cell(0, 0, "time (ms)"), before=["index"]).fs == 1000


@pytest.mark.parametrize("title", ["fs=1000.000", "Sample rate: 1,000 Hz", "Fs (kHz),1"])
def test_rate_in_a_title(title, read):
    assert read(lambda rows: [[title], *rows], before=()).fs == 1000


def test_a_time_without_a_unit_warns(read):
    record = read(with_cell(0, 0, "t"), before=["milliseconds"], label="{} mV")
    assert record.fs == 200
    assert "only milliseconds" in record.warnings[0]
    assert not read(list, before=["milliseconds"], label="{} mV").warnings


def test_a_rate_that_changes_midway_is_refused(read):
    def slow_down(rows):
        return rows[:400] + [[row[0] * 1.25 - 0.5, *row[1:]] for row in rows[400:]]

    with pytest.raises(RecordError, match="not evenly spaced"):
        read(slow_down)


@pytest.mark.parametrize("fs", [128.0, 257.0, 360.0, 750.0, 2000.0])
def test_rate_from_times_rounded_to_milliseconds(fs, make_ecg, tmp_path):
    ecg = make_ecg(seconds=4, fs=fs)

    def rounded(rows, _):
        return [rows[0], *([f"{row[0]:.3f}", *row[1:]] for row in rows[1:])]

    record = read_record(write_text(ecg, tmp_path, edit=rounded)[0])
    assert record.fs == fs
    np.testing.assert_allclose(record.signal, ecg.signal, atol=1e-4)


def test_each_lead_keeps_its_own_unit(read, ecg):
    def mixed(rows):
        return [["time (s)", "I (mV)", "II (uV)"], *([t, a, b * 1000] for t, a, b, *_ in rows[1:])]

    np.testing.assert_allclose(read(mixed).signal, ecg.signal[:2], atol=1e-4)


WATCH = """Name,Jane Roe
Date of Birth,"May 8, 1953"
Recorded Date,2022-05-07 10:00:00 +0200
Classification,Sinus Rhythm
Device,"Watch4,2"
Sample Rate,{rate} hertz

Lead,Lead I
Unit,\u00b5V

"""
GERMAN_WATCH = """Geburtstag,08.05.1953
Aufzeichnungsdatum,2022-05-07 10:00:00 +0200
Messrate,{rate} Hertz
Ableitung,Ableitung I
Einheit,\u00b5V
"""
EASTERN_WATCH = """{0},"{1}"
{2},2022-05-07 10:00:00 +0900
{3},{{rate}}{4}

{5},{5}I
{6},\u03bcV
"""
JAPANESE = "生年月日 1953/05/08 記録日 サンプルレート ヘルツ リード 単位"
SIMPLIFIED = "出生日期 1953年5月8日 记录日期 采样速率 赫兹 导联 单位"
TRADITIONAL = "出生日期 1953年5月8日 記錄日期 取樣頻率 赫茲 導程 單位"
WATCHES = {"English": (WATCH, "utf-8"), "German": (GERMAN_WATCH, "utf-8")}
for words, legacy in ((JAPANESE, "cp932"), (SIMPLIFIED, "gbk"), (TRADITIONAL, "cp950")):
    for code in ("utf-8", legacy):
        WATCHES[f"{legacy} as {code}"] = EASTERN_WATCH.format(*words.split()), code


@pytest.mark.parametrize("language", WATCHES)
@pytest.mark.parametrize(("mark", "quote"), [(",", ""), (",", '"'), (".", "")])
def test_watch_export(language, mark, quote, tmp_path):
    titles, encoding = WATCHES[language]
    microvolts = np.random.default_rng(0).normal(0, 200, 2000).round(3)
    microvolts[:2] = 36, 41.2
    text = titles.format(rate=f"{quote}511{mark}422{quote}")
    text += "".join(f"{quote}{value:g}{quote}\n".replace(".", mark) for value in microvolts)
    (tmp_path / "ecg.csv").write_text(text, encoding=encoding)
    record = read_record(*find_records(tmp_path))
    assert (record.leads, record.fs, record.age, record.warnings) == (("I",), 511.422, 68, ())
    np.testing.assert_allclose(record.signal[0], microvolts / 1000, atol=1e-6)


def test_a_stray_byte_does_not_cost_the_japanese_titles(tmp_path):
    text = EASTERN_WATCH.format(*JAPANESE.split()).format(rate=512) + "1.5\n-2.5\n" * 300
    (tmp_path / "a.csv").write_bytes(b"Name,Ren\xe9\n" + text.encode())
    assert read_record(tmp_path / "a.csv").fs == 512


def test_a_watch_in_a_language_that_is_not_known(tmp_path):
    titles = "Nimi,V\nNäytetaajuus,512 hertsiä\n\nKytkentä,Kytkentä I\nYksikkö,\u00b5V\n\n"
    counts = np.random.default_rng(0).integers(-300, 300, 900)
    (tmp_path / "a.csv").write_text(titles + "\n".join(map(str, counts)), encoding="utf-8")
    record = read_record(tmp_path / "a.csv")
    assert (record.leads, record.fs) == (("I",), 512)
    assert "512 Hz, is taken for the rate" in record.warnings[0]
    np.testing.assert_allclose(record.signal[0], counts / 1000, atol=1e-6)


@pytest.mark.parametrize(
    "form",
    [
        {},
        {"delimiter": ";", "decimal": ","},
        {"delimiter": " ", "name": "ecg.asc"},
        {"order": [1], "before": ()},
        "in rows",
        "xlsx",
    ],
    ids=str,
)
def test_two_hundred_titles(form, ecg, tmp_path):
    def titled(rows, _):
        titles = [[f"Setting {'abcdefg'[n % 7]} of the recorder: {'on ' * 90}"] for n in range(199)]
        return [["Units: mV"], *titles, *(zip(*rows, strict=True) if form == "in rows" else rows)]

    table = form if isinstance(form, dict) else {}
    (write_xlsx if form == "xlsx" else write_text)(ecg, tmp_path, edit=titled, **table)
    record = read_record(*find_records(tmp_path), fs=200)
    np.testing.assert_allclose(record.signal, ecg.signal[table.get("order", ...)], atol=1e-4)


def test_a_table_with_too_many_titles_is_refused_and_not_passed_over(ecg, tmp_path):
    write_text(ecg, tmp_path, edit=lambda rows, _: [["Setting: on"]] * 240 + rows)
    with pytest.raises(RecordError, match="200 rows of titles"):
        read_record(*find_records(tmp_path))


@pytest.mark.parametrize("empty", [1, 3])
@pytest.mark.parametrize("before", [(), ("seconds",)])
@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize(("delimiter", "end"), [(",", []), ("\t", []), (";", [""])])
def test_empty_last_columns(delimiter, end, named, before, empty, ecg, tmp_path):
    def emptied(rows, _):
        return [rows[0] + end] * named + [row[:-empty] + [""] * empty + end for row in rows[1:]]

    path, _ = write_text(ecg, tmp_path, before=before, delimiter=delimiter, edit=emptied)
    record = read_record(path, 200, "mV", leads=None if named else ecg.leads)
    expected = with_gap(ecg, slice(-empty, None), slice(None))
    np.testing.assert_allclose(record.signal, expected, atol=1e-4)
    if not named:
        assert read_record(path, 200, "mV", leads=ecg.leads[:-empty]).leads == ecg.leads[:-empty]


def test_a_watch_export_cut_at_its_decimal_commas_is_refused(tmp_path):
    rows = "".join(f"{n % 37},{n * 7 % 1000:03},checked\n" for n in range(900))
    (tmp_path / "ecg.csv").write_text(WATCH.format(rate=512) + rows, encoding="utf-8")
    with pytest.raises(RecordError, match="Name the 2 columns"):
        read_record(tmp_path / "ecg.csv")


@pytest.mark.parametrize(
    ("heading", "row"), [("", "{0},{1}"), ("I,II\n", "{0},{1:04}"), ("", "{2},{1:04}")]
)
def test_two_columns_of_whole_numbers_are_not_one_with_decimal_commas(heading, row, tmp_path):
    values = np.random.default_rng(0).integers(0, 999, (400, 2))
    rows = "".join(row.format(*pair, index) + "\n" for index, pair in enumerate(values))
    (tmp_path / "a.csv").write_text(heading + rows)
    record = read_record(tmp_path / "a.csv", 100, "uV", leads="II" if "{2}" in row else "I,II")
    np.testing.assert_allclose(record.signal[-1], values[:, 1] / 1000, rtol=1e-6)


@pytest.mark.parametrize(
    "title",
    ["Rhythm signal: 800 X 12", "Lead II", "ECG of ward 3 : 800 X 12 samples taken at rest"],
)
def test_a_title_is_not_taken_for_names(title, ecg, tmp_path):
    def titled(rows, _):
        return [[title], *rows[1:]]

    path, _ = write_text(ecg, tmp_path, delimiter=" ", before=(), edit=titled)
    record = read_record(path, 200, leads=ecg.leads)
    np.testing.assert_allclose(record.signal, ecg.signal, atol=1e-4)
    with pytest.raises(RecordError, match="--leads"):
        read_record(path, 200)


@pytest.mark.parametrize("blank", ["", "NaN"])
@pytest.mark.parametrize("rows_of_paper", [3, 6])
@pytest.mark.parametrize("before", [(), ("seconds",)])
@pytest.mark.parametrize("named", [True, False])
def test_leads_that_cover_only_their_own_stretch(
    named, before, rows_of_paper, blank, ecg, tmp_path
):
    stretch = np.arange(800) * (12 // rows_of_paper) // 800
    signal = np.where(np.arange(12)[:, None] // rows_of_paper == stretch, ecg.signal, np.nan)

    def blanked(rows, _):
        return [[blank if cell != cell else cell for cell in row] for row in rows[not named :]]

    path, _ = write_text(replace(ecg, signal=signal), tmp_path, before=before, edit=blanked)
    record = read_record(path, 200, "mV", leads=None if named else ecg.leads)
    np.testing.assert_allclose(record.signal, signal, atol=1e-4)


@pytest.mark.parametrize("titles", [[["Age", 54], ["Sex", "F"]], [["# age: 54, sex: female"]]])
def test_age_and_sex_in_titles(titles, read):
    record = read(lambda rows: titles + rows)
    assert (record.age, record.sex) == (54, "female")


def test_two_recordings_in_one_workbook_are_refused(ecg, tmp_path):
    book = openpyxl.Workbook(write_only=True)
    for name in ("before", "after"):
        sheet = book.create_sheet(name)
        for row in table_rows(ecg)[:40]:
            sheet.append(row)
    book.save(tmp_path / "two.xlsx")
    with pytest.raises(RecordError, match="each of the sheets 1, 2"):
        read_record(tmp_path / "two.xlsx")


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("-0,25", -0.25),
        ("\u22121.5E-03", -0.0015),
        ("1,234.5", 1234.5),
        ("1.234,5", 1234.5),
        ("1\u00a0234", 1234),
        ("1,2,3", None),
        ("1_0", None),
        ("1 2", None),
    ],
)
def test_numbers(cell, value):
    assert parse_number(cell) == value


@pytest.mark.parametrize(
    ("cell", "seconds"),
    [
        ("'0:01.250'", 1.25),
        ("[01:00:02.500 01/10/1990]", 3602.5),
        ("2024-03-01T00:01:00,25+01:00", 60.25),
        ("1 Mar 2024 0:00:07.5", 7.5),
        ("00:00:01:250", 1.25),
        ("0 days 00:00:00.004000", 0.004),
        ("ratio 1:2", None),
    ],
)
def test_clock_times(cell, seconds):
    assert parse_clock(cell) == seconds
