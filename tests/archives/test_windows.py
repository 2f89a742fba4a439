"""Long recordings: reading in pieces, a prediction for each window, and the page over time."""

import json
import re
import tracemalloc

import numpy as np
import pytest
from record_formats import WRITERS, write_wfdb
from simulated_faults import with_signal
from st_patterns import add_st_elevation

from mi_dl import Prediction, Predictor, RecordError, read_record
from mi_dl.cli.main import main
from mi_dl.datasets.synthetic import simulate_record
from mi_dl.errors import UsageError
from mi_dl.records.formats import sample_table
from mi_dl.records.leads import STANDARD_LEADS, select_leads
from mi_dl.records.reader import read_pieces
from mi_dl.records.source import Source
from mi_dl.records.windows import cut_windows

FS = 200


@pytest.fixture(scope="module")
def calm():
    return select_leads(simulate_record(None, 183, FS, seed=1), STANDARD_LEADS)


@pytest.fixture(scope="module")
def episode(calm):
    """An inferior injury from second 100 to 130."""
    signal, span = calm.signal.copy(), slice(100 * FS, 130 * FS)
    signal[:, span] = add_st_elevation(with_signal(calm, signal[:, span]), "inferior", 0.3).signal
    return with_signal(calm, signal)


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr("mi_dl.records.pieces._SAMPLES", 250)
    monkeypatch.setattr(sample_table, "_BLOCK_CELLS", 7000)


def facts(record):
    return vars(record) | {"signal": None, "warnings": set(record.warnings)}


@pytest.mark.parametrize("variant", WRITERS)
def test_the_pieces_of_every_format_make_up_the_whole(variant, ecg, tmp_path, small_pieces):
    path, options = WRITERS[variant](ecg, tmp_path)
    for part in ({"start": 0.505, "duration": 3}, {"duration": 9}):
        whole = read_record(path, **options, **part)
        pieces = list(read_pieces(Source(path), 0.5, **options, **part))
        np.testing.assert_array_equal(np.hstack([piece.signal for piece in pieces]), whole.signal)
        assert all(piece.signal.shape[1] % 100 == 0 for piece in pieces[:-1])
        assert facts(pieces[-1]) == facts(whole)
        assert not any("ends at" in warning for piece in pieces[:-1] for warning in piece.warnings)


@pytest.mark.parametrize("variant", ["hdf5: datasets", "text: csv"])
def test_past_the_limit_of_two_hours(variant, tmp_path):
    import h5py

    values = np.arange(50 * 7300) % 977 / 1000
    if variant.startswith("hdf5"):
        with h5py.File(path := tmp_path / "long.h5", "w") as file:
            file["II"] = file["I"] = values
    else:
        np.savetxt(path := tmp_path / "long.csv", values, "%.3f", header="II", comments="")
    with pytest.raises(RecordError, match="--window"):
        read_record(path, fs=50, units="mV")
    pieces = [piece.signal[0] for piece in read_pieces(Source(path), 10, fs=50, units="mV")]
    assert len(pieces) > 3
    np.testing.assert_allclose(np.concatenate(pieces), values, atol=1e-6)


def test_memory_does_not_grow_with_the_length(tmp_path, small_pieces, monkeypatch):
    monkeypatch.setattr(sample_table, "_BLOCK_CELLS", 1000)
    monkeypatch.setattr("mi_dl.records.tables.delimited._HEAD_BYTES", 4096)

    def peak(lines):
        path = tmp_path / f"{lines}.csv"
        path.write_text("I,II\n" + "0.125,0.25\n" * lines)
        tracemalloc.start()
        for _ in cut_windows(read_pieces(Source(path), 5, fs=50, units="mV"), 5):
            pass
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(100)
    assert peak(40_000) < 1.2 * peak(4000)


def test_a_unit_is_guessed_once_and_an_empty_start_stops_nothing(calm, tmp_path, small_pieces):
    signal = calm.signal[:, : 20 * FS] * np.repeat([0, 1, 1000, 1], 5 * FS)
    np.save(tmp_path / "ecg.npy", signal + 1e-4 * (signal != 0))
    outcomes = Predictor.load().predict_many(
        [tmp_path / "ecg.npy"], window=5, fs=FS, leads=STANDARD_LEADS
    )
    assert [outcome.start for outcome in outcomes] == [0, 5, 10, 15]
    assert [isinstance(outcome, Prediction) for outcome in outcomes] == [False, True, False, True]
    assert "at 10 s: the amplitude is too large" in str(outcomes[2])


def test_damage_late_in_a_table_keeps_the_windows_before_it(calm, tmp_path, small_pieces):
    lines = [",".join(calm.leads), *(",".join(map(str, row)) for row in calm.signal.T[: 30 * FS])]
    lines[25 * FS] = "1,2"
    (path := tmp_path / "ecg.csv").write_text("\n".join(lines))
    *windows, failure = Predictor.load().predict_many([path], window=10, fs=FS, units="mV")
    assert [window.start for window in windows] == [0, 10]
    assert (failure.record, failure.start) == (str(path), None)
    assert f"line {25 * FS + 1}" in str(failure)


def test_an_episode_is_found_at_its_time_and_shown(episode, tmp_path, capsys):
    path, _ = write_wfdb(episode, tmp_path)
    words = ["predict", path, "--window", 10, "--start", 20, "--json", "--report", tmp_path / "r"]
    assert main(list(map(str, words))) == 0
    output = capsys.readouterr()
    lines = list(map(json.loads, output.out.splitlines()))
    assert [line["start"] for line in lines] == list(range(20, 180, 10))
    assert [line["start"] for line in lines if line["st_elevation"]] == [100, 110, 120]
    assert [line["start"] for line in lines if line["mi"]] == [100, 110, 120]
    assert "16 windows of 1 recording: 3 MI, 13 no MI, 0 refused. 3 with ST" in output.err
    assert "ecg.hea from 100 to 130 s: +0." in output.err
    assert "not valid for the few leads" not in output.err

    # A window is the same as that part alone, and the last one takes the three seconds left over.
    for line, seconds in ((lines[8], 10), (lines[-1], 13)):
        alone = Predictor.load().predict(read_record(path, start=line["start"], duration=seconds))
        assert (line["mi_probability"], line["beats"]) == (alone.mi_probability, alone.beats)

    page = (tmp_path / "r" / "0001-ecg.html").read_text()
    assert "MI in 3 of 16 windows" in page
    assert "<th>0:01:40</th><td>0:02:10</td>" in page
    assert page.count('class="span found"') == 3
    assert page.count('class="series') == 1 + 2 * 12
    linked = page.split('<p><a href="')[1].split('"')[0]
    assert "ST ELEVATION" in (tmp_path / "r" / linked).read_text()
    assert "3 MI" in (tmp_path / "r" / "index.html").read_text()


def test_a_page_of_refused_windows_only(calm, tmp_path):
    path, _ = write_wfdb(with_signal(calm, 0 * calm.signal[:, :4000]), tmp_path)
    assert main(["predict", str(path), "absent", "--window=10", f"--report={tmp_path}"]) == 1
    assert "No window was fit" in (tmp_path / "0001-ecg.html").read_text()
    assert "Refused: 3" in (tmp_path / "index.html").read_text()


def test_a_page_groups_refusals_by_their_kind(calm, tmp_path):
    gains = np.repeat([0.01, 0.02, 0, 0.03], 10 * FS)
    path, _ = write_wfdb(with_signal(calm, gains * calm.signal[:, : 40 * FS]), tmp_path)
    main(["predict", str(path), "--window=10", f"--report={tmp_path}"])
    page = (tmp_path / "0001-ecg.html").read_text()
    rows = re.findall(r"<th>(\d+)</th>.*Refused: ([\w ]+):", page)
    assert rows == [("3", "the amplitude is too small"), ("1", "no lead is usable")]


def changes(record):
    warnings = Predictor.load().predict(record).warnings
    return [warning for warning in warnings if warning.startswith("The beats change")]


def test_one_verdict_says_that_the_beats_change(calm, episode):
    assert changes(calm) == []
    (warning,) = changes(episode)
    assert 100 < int(warning.split()[4]) < 130
    assert "ST level" in warning
    assert "--window" in warning
    assert changes(select_leads(episode, ["III"]))

    other = calm.signal.copy()
    other[6:, 150 * FS :] = other[:5:-1, 150 * FS :]
    assert changes(with_signal(calm, other))


def test_resting_records_seldom_say_so(real_data):
    headers = sorted(real_data.glob("ptb/*/*.hea"))[::3]
    assert sum(bool(changes(read_record(header))) for header in headers) <= 1


def test_a_record_in_memory_has_windows_too(episode):
    outcomes = Predictor.load().predict_many([episode], window=60)
    assert [(o.record, o.start) for o in outcomes] == [(episode.name, s) for s in (0, 60, 120)]
    with pytest.raises(UsageError, match="5 to 3600 seconds"):
        Predictor.load().predict_many([episode], window=1)
