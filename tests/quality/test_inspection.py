from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from scipy.signal import resample
from simulated_faults import side_by_side, swap_columns, with_noise, with_pulse

from mi_dl.datasets.synthetic import simulate_record
from mi_dl.errors import RecordError, SignalQualityError
from mi_dl.quality.inspection import inspect_signal
from mi_dl.records.discovery import find_records
from mi_dl.records.leads import FRANK_LEADS, STANDARD_LEADS, select_leads
from mi_dl.records.reader import read_record
from mi_dl.records.record import Record

BEATS = 0.5 + 0.8 * np.arange(12)
V3 = 8


@pytest.fixture
def ecg(make_ecg):
    return make_ecg()


def noise(*shape, seed=1):
    return np.random.default_rng(seed).normal(size=shape)


def inspect(record, needed=STANDARD_LEADS):
    return inspect_signal(record, needed)


def warnings_of(record, needed=STANDARD_LEADS):
    return " ".join(inspect(record, needed).record.warnings)


def assert_beats(inspection, seconds):
    np.testing.assert_allclose(inspection.peaks / inspection.record.fs, seconds, atol=0.02)


@pytest.mark.parametrize("fs", [100.0, 257.0, 1000.0])
@pytest.mark.parametrize("level", [0, 0.02])
def test_a_clean_record_passes_without_a_warning(fs, level, make_ecg):
    record = make_ecg(fs=fs, noise=level)
    inspection = inspect(record)
    assert_beats(inspection, BEATS)
    assert inspection.record.warnings == ()
    np.testing.assert_array_equal(inspection.record.signal, record.signal)


def test_hum_and_wander_are_left_to_the_filters(make_ecg):
    record = make_ecg(fs=500.0)
    time = np.arange(5000) / 500
    record.signal[6:] += 0.3 * np.sin(2 * np.pi * 60 * time) + np.sin(2 * np.pi * 0.3 * time)
    assert_beats(inspect(record), BEATS)


def test_twins_get_the_same_beats(ecg):
    frank = np.vstack([ecg.signal, np.roll(ecg.signal[:3], 3, axis=1)])
    twins = [
        select_leads(ecg, STANDARD_LEADS[::-1]),
        select_leads(ecg, ["I", "II", *STANDARD_LEADS[6:]]),
        replace(ecg, signal=frank, leads=STANDARD_LEADS + FRANK_LEADS),
    ]
    for twin in twins:
        for needed in (STANDARD_LEADS, FRANK_LEADS, ["V2"]):
            np.testing.assert_allclose(inspect(twin, needed).peaks, inspect(ecg).peaks, atol=0.01)


def test_a_single_lead_passes(ecg):
    assert_beats(inspect(select_leads(ecg, ["II"]), ["II"]), BEATS)


def test_earlier_warnings_are_kept(ecg):
    inspection = inspect(replace(ecg, warnings=("earlier",)), FRANK_LEADS)
    assert inspection.record.leads == FRANK_LEADS
    assert inspection.record.warnings[0] == "earlier"
    assert "Kors" in inspection.record.warnings[1]


TIME = np.arange(5000) / 500
NO_ECG = {
    "zeros": lambda leads: np.zeros((leads, 5000)),
    "nothing": lambda leads: np.full((leads, 5000), np.nan),
    "faint noise": lambda leads: 0.002 * noise(leads, 5000),
    "white noise": lambda leads: 0.2 * noise(leads, 5000),
    "shared noise": lambda leads: 0.2 * noise(1, 5000) * noise(leads, 1),
    "random walk": lambda leads: 0.02 * noise(leads, 5000).cumsum(axis=1),
    "crackle": lambda leads: 0.01 * noise(1, 5000) ** 7 * np.linspace(1, 0.5, leads)[:, None],
    "square wave": lambda leads: (TIME % 1 < 0.5) + 0.005 * noise(leads, 5000),
    "sawtooth": lambda leads: TIME % 1 + 0.005 * noise(leads, 5000),
}


@pytest.mark.parametrize("leads", [STANDARD_LEADS, ("II",)], ids=len)
@pytest.mark.parametrize("kind", NO_ECG)
def test_what_is_no_ecg_is_refused(kind, leads):
    with pytest.raises(SignalQualityError, match=r"^record: "):
        inspect(Record(NO_ECG[kind](len(leads)), leads, 500), leads)


@pytest.mark.parametrize("leads", [STANDARD_LEADS, ("II",)], ids=len)
def test_a_sine_wave_of_any_frequency_is_refused(leads):
    for hz in [*np.geomspace(0.05, 240, 40), 1, 1.2, 10, 25, 49.9, 50, 60]:
        wave = np.sin(2 * np.pi * hz * TIME) * np.linspace(1, 0.5, len(leads))[:, None]
        with pytest.raises(SignalQualityError):
            inspect(Record(wave.round(3), leads, 500), leads)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (0.4, "lead V3 is flat"),
        (np.nan, "lead V3 is flat or empty"),
        (0.001 * noise(2500), "lead V3 is flat"),
        (0.3 * noise(2500), "lead V3 is noise without beats"),
        (np.sin(np.arange(2500) / 2), "lead V3 is noise without beats"),
    ],
)
def test_a_detached_lead_counts_only_when_needed(values, message, ecg):
    ecg.signal[V3] = values
    for needed in (STANDARD_LEADS, FRANK_LEADS):
        with pytest.raises(SignalQualityError, match=message):
            inspect(ecg, needed)
    limbs = inspect(ecg, STANDARD_LEADS[:6])
    assert_beats(limbs, BEATS)
    assert not limbs.record.warnings


def test_limb_leads_that_an_export_left_empty_are_derived(ecg):
    expected = ecg.signal.copy()
    ecg.signal[2:6] = 0
    inspection = inspect(ecg)
    np.testing.assert_allclose(inspection.record.signal, expected, atol=0.002)
    assert "III, aVR, aVL, aVF are flat or empty, and derived" in inspection.record.warnings[0]


@pytest.mark.parametrize(
    ("rows", "start", "stop", "fill", "lost"),
    [
        (V3, 2.4, 2.42, np.nan, [2]),
        (V3, 2.55, 2.6, np.inf, []),
        (V3, 2.68, 2.7, np.nan, [3]),
        (slice(None), 2.0, 2.6, 0, [2]),
        (V3, 2.0, 4.2, 0, [2, 3, 4]),
        (slice(None), 0, 6.6, np.nan, range(8)),
    ],
)
def test_a_gap_costs_the_beats_it_touches(rows, start, stop, fill, lost, ecg):
    ecg.signal[rows, round(250 * start) : round(250 * stop)] = fill
    before = ecg.signal.copy()
    inspection = inspect(ecg)
    assert_beats(inspection, np.delete(BEATS, list(lost)))
    assert np.isfinite(inspection.record.signal).all()
    assert "V3" in inspection.record.warnings[0]
    np.testing.assert_array_equal(ecg.signal, before)


def test_a_gap_counts_in_leads_derived_from_it_and_no_others(ecg):
    ecg.signal[0, 520:530] = np.nan
    assert_beats(inspect(ecg, ["V1"]), BEATS)
    assert_beats(inspect(select_leads(ecg, ["I", "II"]), ["III"]), np.delete(BEATS, 2))


def test_a_burst_of_noise_costs_its_beats(make_ecg):
    record = make_ecg(seconds=30)
    record.signal[:, 2500:4000] = (record.signal[:, 120:140:5] @ noise(4, 1500)) / 2
    inspection = inspect(record)
    seconds = inspection.peaks / 250
    assert not ((seconds > 10.5) & (seconds < 15.5)).any()
    assert len(seconds) >= 28
    assert "Noise: it drowns 6" in " ".join(inspection.record.warnings)


def test_too_few_beats(make_ecg, ecg):
    for seconds in (0, 0.3, 2):
        with pytest.raises(SignalQualityError, match="too few beats"):
            inspect(make_ecg(seconds=seconds))
    assert "rests on 3" in warnings_of(make_ecg(seconds=3))
    ecg.signal[V3, np.arange(2500) % 100 < 3] = np.nan
    with pytest.raises(SignalQualityError, match=r"too few beats.*lead V3 is missing"):
        inspect(ecg)


@pytest.mark.parametrize(("scale", "size"), [(1e-3, "small"), (200, "large"), (1e30, "large")])
def test_wrong_units(scale, size, ecg):
    with pytest.raises(SignalQualityError, match=f"too {size}.*--units"):
        inspect(replace(ecg, signal=ecg.signal * scale))


def test_unusual_amplitude_warns(ecg):
    assert "Unusual amplitude" in warnings_of(replace(ecg, signal=ecg.signal * 5))


def test_wrong_rate(ecg):
    for factor, bpm in ((2, 150), (0.5, 38)):
        assert f"heart rate: {bpm} a minute" in warnings_of(replace(ecg, fs=250 * factor))
    for factor in (0.25, 5, 10):
        with pytest.raises(SignalQualityError, match="--fs"):
            inspect(replace(ecg, fs=250 * factor))


def test_clipping(ecg):
    ecg.signal[V3] = ecg.signal[V3].clip(-0.4, 0.5)
    assert "Clipping: lead V3 is" in warnings_of(ecg)
    ecg.signal[V3] = (ecg.signal[V3] + 0.5).clip(max=0.52)
    with pytest.raises(SignalQualityError, match="lead V3 is clipped"):
        inspect(ecg)


def test_einthoven(ecg):
    with pytest.raises(SignalQualityError, match=r"Einthoven.*--leads"):
        inspect(replace(ecg, signal=ecg.signal[[3, 0, 2, 1, 4, 5, *range(6, 12)]]))
    ecg.signal[1] *= 2
    assert "Einthoven" in warnings_of(ecg)
    assert warnings_of(ecg, ["V1"]) == ""


def test_swapped_arms(ecg):
    swapped = replace(ecg, signal=ecg.signal[[0, 2, 1, 4, 3, *range(5, 12)]])
    swapped.signal[0] *= -1
    assert warnings_of(swapped).startswith("Arm electrodes may be swapped")
    assert "Arm electrodes" in warnings_of(select_leads(swapped, ["II", "III"]), ["II"])


def test_copied_leads(ecg):
    ecg.signal[V3] = ecg.signal[V3 - 1]
    assert "Identical leads: V2 and V3" in warnings_of(ecg)


def test_a_record_built_by_hand_is_tidied(ecg):
    mask = np.zeros(ecg.signal.shape, bool)
    mask[V3, 520:530] = True
    signal = np.ma.array(ecg.signal.astype(float), mask=mask)
    inspection = inspect(Record(signal, [lead.lower() for lead in ecg.leads], 250))
    assert_beats(inspection, np.delete(BEATS, 2))
    assert inspection.record.signal.dtype == np.float32


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"signal": np.ones((2500, 12))}, r"\(leads, time\)"),
        ({"signal": [[1, 2], [3]]}, r"\(leads, time\)"),
        ({"leads": None}, "leads as names"),
        ({"leads": ("I",) * 12}, "named twice"),
        ({"leads": (*STANDARD_LEADS[:11], "V66")}, "Did you mean 'V6'"),
        ({"leads": (*STANDARD_LEADS[:11], "X")}, "lead V6 is missing"),
        ({"fs": None}, "fs must be a number"),
        ({"fs": float("nan")}, "outside"),
    ],
)
def test_a_malformed_record_is_refused(change, message, ecg):
    with pytest.raises(RecordError, match=message):
        inspect(replace(ecg, **change))


@pytest.mark.parametrize("folder", ["ptb", "ludb", "ptb-xl/records500"])
def test_real_records_pass(folder, real_data):
    for path in find_records(real_data / folder)[:48]:
        assert len(inspect(read_record(path, duration=10)).peaks) >= 5


@pytest.mark.parametrize(("fs", "longest"), [(100.0, 1), (250.0, 2), (1000.0, 10)])
def test_gaps_up_to_10_ms_are_bridged_and_named(fs, longest, make_ecg):
    record = make_ecg(fs=fs)
    start = round(2.3 * fs)
    record.signal[V3, start : start + longest] = np.nan
    inspection = inspect(record)
    assert_beats(inspection, BEATS)
    assert f"lead V3 is missing samples, {longest} in all" in inspection.record.warnings[0]
    np.testing.assert_allclose(inspection.record.signal, make_ecg(fs=fs).signal, atol=0.03)
    assert warnings_of(record, ["II"]) == ""
    record.signal[V3, start + longest] = np.nan
    assert_beats(inspect(record), np.delete(BEATS, 2))


def test_a_gap_in_one_limb_lead_breaks_no_law(ecg):
    ecg.signal[1, 500:1300] = np.nan
    assert "Einthoven" not in warnings_of(ecg)


def test_a_stated_rate_is_doubted_only_if_the_shape_agrees(make_ecg, ecg):
    for interval in (0.47, 1.5):
        record = make_ecg(interval=interval)
        assert "Unusual heart rate" in warnings_of(record)
        assert "rate" not in warnings_of(replace(record, fs_stated=True))
    assert "very wide complexes" in warnings_of(replace(ecg, fs=125, fs_stated=True))
    assert "very narrow complexes" in warnings_of(replace(ecg, fs=500, fs_stated=True))


def test_a_fast_heart_with_wide_complexes_is_not_noise(make_ecg):
    one_beat = make_ecg(fs=250.0, noise=0).signal[:, 110:150]
    wide = resample(one_beat, 100, axis=1)
    wide -= 0.4 * np.roll(wide, 45, axis=1)  # the T wave
    record = Record(np.tile(wide, 25), STANDARD_LEADS, 250, fs_stated=True)
    inspection = inspect_signal(record, STANDARD_LEADS, any_leads=True)
    assert inspection.record.leads == STANDARD_LEADS
    assert len(inspection.peaks) >= 20


@pytest.mark.parametrize("pair", list(combinations(STANDARD_LEADS[:6], 2)), ids="-".join)
def test_two_swapped_limb_columns_are_named_and_put_right(pair):
    record = select_leads(simulate_record(fs=250), STANDARD_LEADS)
    inspection = inspect(swap_columns(record, *pair))
    (warning,) = inspection.record.warnings
    assert " and ".join(pair) in warning
    np.testing.assert_array_equal(inspection.record.signal, record.signal)


def test_a_negated_limb_column_is_named(ecg):
    ecg.signal[3] *= -1
    with pytest.raises(SignalQualityError, match="Lead aVR has the wrong polarity"):
        inspect(ecg)


@pytest.mark.parametrize("start", [0, 3.5, 7])
@pytest.mark.parametrize("seed", range(3))
def test_three_seconds_of_noise_cost_no_other_beats(start, seed, ecg):
    inspection = inspect(with_noise(ecg, np.random.default_rng(seed), start))
    seconds = inspection.peaks / 250
    assert np.abs(seconds[:, None] - BEATS).min(axis=1).max() < 0.02
    assert len(seconds) >= 6
    assert "Noise" in inspection.record.warnings[0]


@pytest.mark.parametrize(
    ("added", "warning"),
    [
        (lambda time: 6 * (time > 4) * np.exp(-np.abs(time - 4)), "Unsteady baseline: lead V3"),
        (lambda time: 8 * (np.abs(time - 4.15) < 0.01), "Spikes: lead V3"),
        (lambda time: 0.5 * np.sin(2 * np.pi * 50 * time), "mains hum"),
        (lambda time: (time < 3) * noise(2500), "lead V3 is drowned"),
    ],
)
def test_an_artefact_in_one_lead_is_named_where_it_counts(added, warning, ecg):
    ecg.signal[V3] += added(np.arange(2500) / 250)
    assert warning in warnings_of(ecg)
    assert warnings_of(ecg, ["II"]) == ""


@pytest.mark.parametrize("end", ["start", "end"])
@pytest.mark.parametrize("fs", [100.0, 500.0])
@pytest.mark.parametrize("leads", [STANDARD_LEADS, ("II",)], ids=len)
def test_a_calibration_pulse_is_cut_off_without_a_word(end, fs, leads, make_ecg):
    record = make_ecg(fs=fs)
    for seed in range(6):
        pulsed = select_leads(with_pulse(record, np.random.default_rng(seed), end), leads)
        inspection = inspect(pulsed, leads)
        assert inspection.record.warnings == ()
        assert 9.7 <= inspection.record.signal.shape[1] / fs <= 10.02
        lead_in = pulsed.signal.shape[1] / fs - 10 if end == "start" else 0
        np.testing.assert_allclose(inspection.source_peaks / fs, BEATS + lead_in, atol=0.02)


@pytest.mark.parametrize("layout", ["3x4", "6x2"])
def test_columns_side_by_side_are_not_simultaneous(layout, make_ecg):
    with pytest.raises(SignalQualityError, match=f"not simultaneous.*--layout {layout}"):
        inspect(side_by_side(make_ecg(interval=0.75), layout))


def test_chest_leads_a_little_late_are_not_simultaneous(ecg):
    ecg.signal[6:] = np.roll(ecg.signal[6:], 20, axis=1)
    assert "not simultaneous" in warnings_of(ecg)


def test_a_stated_rate_is_not_doubted_for_a_slightly_fast_heart(make_ecg):
    narrow = replace(make_ecg(interval=1.1), fs=500)
    assert "109 a minute" in warnings_of(narrow)
    assert "rate" not in warnings_of(replace(narrow, fs_stated=True))


def test_a_beat_cut_by_either_end_is_not_called_noise(make_ecg):
    record = make_ecg(interval=0.42)
    for start in range(0, 105, 3):
        assert "Noise" not in warnings_of(
            replace(record, signal=record.signal[:, start : 2000 + 2 * start])
        )
