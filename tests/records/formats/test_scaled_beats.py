"""Single beats, cut out and scaled, as data sets for training networks hold them."""

import numpy as np
import pytest
from scipy.io import savemat

from mi_dl.datasets.synthetic import simulate_record
from mi_dl.errors import RecordError
from mi_dl.records.leads import STANDARD_LEADS
from mi_dl.records.reader import read_record

SIGNAL = simulate_record(fs=125).signal[:12].astype(float)
BEATS = np.array([SIGNAL[1, 20 * n : 20 * n + 187] for n in range(40)])
OPTIONS = {"fs": 125, "leads": "II"}


def from_0_to_1(rows):
    return (rows - rows.min(axis=1, keepdims=True)) / np.ptp(rows, axis=1, keepdims=True)


def padded(rows, filling):
    return np.where(np.arange(187) < 140 + np.arange(len(rows))[:, None] % 40, rows, filling)


def labelled(rows):
    return np.column_stack([rows, np.arange(len(rows)) % 5])


def save_csv(path, rows, **options):
    np.savetxt(path, rows, delimiter=",", comments="", **options)


def save_indexed(path, rows):
    names = ",".join(["", *map(str, range(rows.shape[1]))])
    save_csv(path, np.column_stack([np.arange(len(rows)), rows]), header=names, fmt="%.4g")


SCALED = labelled(padded(from_0_to_1(BEATS), 0))
FILES = {
    "plain.csv": save_csv,
    "indexed.csv": save_indexed,
    "many.csv": lambda path, rows: save_csv(path, np.tile(rows, (60, 1)), fmt="%.3f"),
    "wide.csv": lambda path, rows: save_csv(path, np.repeat(rows[:, :-1], 2, axis=1)),
    "row.csv": lambda path, rows: save_csv(path, rows[:1]),
    "column.csv": lambda path, rows: save_csv(path, rows[0], header="II"),
    "plain.npy": np.save,
    "many.npy": lambda path, rows: np.save(path, np.tile(rows, (20, 1))[:500]),
    "very-many.npy": lambda path, rows: np.save(path, np.tile(rows, (60, 1))),
    "one.npy": lambda path, rows: np.save(path, rows[0]),
    "stack.npy#3": lambda path, rows: np.save(path, rows[:, :-1, None]),
    "plain.mat": lambda path, rows: savemat(path, {"X": rows}),
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("units", [None, "mV"])
def test_refused_in_any_file(name, units, tmp_path):
    FILES[name](tmp_path / name.partition("#")[0], SCALED)
    fs = 250 if name == "wide.csv" else 125
    with pytest.raises(RecordError, match=f"{name}: .*single beats, one a row.*recordings"):
        read_record(tmp_path / name, fs, units, leads="II")


@pytest.mark.parametrize(
    ("rows", "scale"),
    [
        (padded(from_0_to_1(BEATS), np.nan), "from 0 to 1"),
        (0.02 + 0.9 * from_0_to_1(BEATS), "from 0 to 1"),
        (2 * from_0_to_1(BEATS) - 1, "from -1 to 1"),
        ((BEATS - BEATS.mean(1, keepdims=True)) / BEATS.std(1, keepdims=True), "deviation of 1"),
    ],
)
def test_the_scale_is_named_without_any_option(rows, scale, tmp_path):
    save_csv(tmp_path / "beats.csv", labelled(rows))
    with pytest.raises(RecordError, match=f"scaled .*{scale}"):
        read_record(tmp_path / "beats.csv")


@pytest.mark.parametrize(
    "signal",
    [SIGNAL[:, :150], SIGNAL[:, :150] / np.abs(SIGNAL).max(), from_0_to_1(SIGNAL)],
    ids=["a beat in mV", "a beat below 1 mV", "longer than a beat"],
)
def test_one_lead_a_row_is_still_read(signal, tmp_path):
    np.save(tmp_path / "ecg.npy", signal)
    record = read_record(tmp_path / "ecg.npy", 125, "mV", leads=STANDARD_LEADS)
    np.testing.assert_allclose(record.signal, signal, atol=1e-6)


def test_a_stack_of_beats_in_millivolts_is_still_read(tmp_path):
    np.save(tmp_path / "beats.npy", BEATS[:, :, None])
    record = read_record(tmp_path / "beats.npy#3", units="mV", **OPTIONS)
    np.testing.assert_allclose(record.signal, BEATS[3:4], atol=1e-6)


def test_one_beat_that_happens_to_lie_above_zero_is_still_read(tmp_path):
    beat = 0.9 * from_0_to_1(BEATS[:1])
    np.save(tmp_path / "beat.npy", beat)
    record = read_record(tmp_path / "beat.npy", units="mV", **OPTIONS)
    np.testing.assert_allclose(record.signal, beat, atol=1e-6)


def test_probabilities_are_not_called_beats(tmp_path):
    save_csv(tmp_path / "scores.csv", np.random.default_rng(0).random((40, 71)))
    with pytest.raises(RecordError, match="1 names for 71 columns"):
        read_record(tmp_path / "scores.csv", **OPTIONS)
