"""The stretch of a record that its page shows, in mV whatever the model's own scaling."""

from dataclasses import dataclass, replace

import numpy as np

from mi_dl.dsp.beats import BEAT_FS, cut_beats, median_beat, whole_beats
from mi_dl.dsp.filters import filter_and_resample, resampled_rate
from mi_dl.features.preprocessing import Prepared
from mi_dl.quality import gaps
from mi_dl.records.leads import FRANK_LEADS, STANDARD_LEADS, can_provide, select_leads
from mi_dl.records.paper_layout import is_staggered, lead_spans
from mi_dl.records.record import Record

SECONDS = 10
HIGHPASS_HZ, LOWPASS_HZ = 0.5, 150.0
# Filtered with the stretch, so that the filter's edge effects fall outside it.
_MARGIN_SECONDS = 3
# No ECG comes near this, and a lead that the model does not use was never checked.
_MAX_MILLIVOLTS = 1e4


@dataclass(frozen=True, eq=False)
class Excerpt:
    """Filtered leads at BEAT_FS, by name.

    Attributes:
        signals: NaN in gaps. Holds every lead that was recorded or can be derived.
        derived: the leads that were computed from others.
        start, record_seconds: where the stretch begins, and how long the whole record is.
        peaks: the R peaks in the stretch of the beats that the prediction used.
        medians: the median of those beats, for each lead that has one of them without a gap.
        columns: into how many the leads of digitised paper are set, or None for other records.
    """

    signals: dict[str, np.ndarray]
    derived: tuple[str, ...]
    start: int
    record_seconds: float
    peaks: np.ndarray
    medians: dict[str, np.ndarray]
    columns: int | None = None

    @property
    def samples(self) -> int:
        return len(next(iter(self.signals.values())))

    @property
    def stop(self) -> float:
        return self.start + self.samples / BEAT_FS


def _complete(record: Record) -> tuple[dict[str, np.ndarray], tuple[str, ...]]:
    """Every lead that can be had, and which of them are derived."""
    rows = dict(zip(record.leads, record.signal, strict=True))
    live = tuple(lead for lead, row in rows.items() if np.isfinite(row).any())
    measured = replace(record, signal=np.stack([rows[lead] for lead in live]), leads=live)
    derived: list[str] = []
    for group in (STANDARD_LEADS, FRANK_LEADS):
        names = [lead for lead in group if can_provide(live, [lead])]
        if absent := [lead for lead in names if lead not in live]:
            rows.update(zip(names, select_leads(measured, names).signal, strict=True))
            # Frank leads are estimated all together or not at all.
            derived += names if group is FRANK_LEADS else absent
    ordered = {lead: rows[lead] for lead in STANDARD_LEADS + FRANK_LEADS if lead in rows}
    return ordered, tuple(derived)


def take_excerpt(record: Record, prepared: Prepared) -> Excerpt:
    """Up to ten seconds of `record`, from the first beat that was used."""
    inspection = prepared.inspection
    source = inspection.source
    if unused := [row for row, lead in enumerate(record.leads) if lead not in source.leads]:
        signal = np.vstack([source.signal, record.signal[unused]])
        leads = (*source.leads, *(record.leads[row] for row in unused))
        source = replace(source, signal=signal, leads=leads)
    scale = resampled_rate(source.fs, BEAT_FS) / source.fs
    if not inspection.rebuilt:
        cut = round((inspection.source_peaks[0] - inspection.peaks[0]) * scale)
        return _filtered(source, prepared.peaks + cut)

    peaks, columns = inspection.source_peaks, None
    if is_staggered(spans := lead_spans(source.signal, source.fs)):
        widths = np.diff(spans[spans[:, 1] > 0])
        columns = max(round(source.signal.shape[1] / np.median(widths)), 1)
        source, peaks = _within_a_page(source, peaks, columns)
    excerpt = _filtered(source, np.rint(peaks * scale).astype(int), start=0)
    # The leads' beats are aligned, and their baseline is known, only in the rebuilt record.
    medians = _filtered(inspection.sound, prepared.peaks).medians
    seconds = record.signal.shape[1] / record.fs
    return replace(excerpt, medians=medians, columns=columns, record_seconds=seconds)


def first_seconds(record: Record) -> Excerpt:
    """The start of a record that no model has seen, so no beat is marked."""
    return _filtered(record, np.empty(0, int), start=0)


def _within_a_page(record: Record, peaks: np.ndarray, columns: int) -> tuple[Record, np.ndarray]:
    """The start of each column, if they are too long to be shown whole."""
    length = record.signal.shape[1]
    shown = np.arange(length) % (length / columns) < SECONDS * record.fs / columns
    peaks = peaks[shown[peaks.astype(int).clip(0, length - 1)]]
    places = peaks - np.cumsum(~shown)[peaks.astype(int).clip(0, length - 1)]
    return replace(record, signal=record.signal[:, shown]), places


def _filtered(record: Record, peaks: np.ndarray, start: int | None = None) -> Excerpt:
    """From second `start`, or else from the first of `peaks`, which are at BEAT_FS."""
    fs, rate = record.fs, resampled_rate(record.fs, BEAT_FS)
    duration = record.signal.shape[1] / fs
    if start is None:
        start = max(0, min(int(peaks[0] / rate - 0.3), int(np.ceil(duration - SECONDS))))
    first = max(0, round((start - _MARGIN_SECONDS) * fs))
    raw = record.signal[:, first : round((start + SECONDS + _MARGIN_SECONDS) * fs)]
    raw = gaps.mark_dropouts(
        np.where(np.abs(raw) < _MAX_MILLIVOLTS, raw, np.nan), fs, np.ones(len(raw), bool)
    )
    rows, derived = _complete(replace(record, signal=raw))

    raw = np.stack(list(rows.values()))
    signal = filter_and_resample(gaps.bridge(raw), fs, BEAT_FS, HIGHPASS_HZ, LOWPASS_HZ)
    nearest = np.rint(np.arange(signal.shape[1]) * fs / rate).astype(int)
    signal[np.isnan(raw)[:, nearest.clip(max=raw.shape[1] - 1)]] = np.nan

    skip, length = round((start - first / fs) * rate), round(SECONDS * BEAT_FS)
    peaks = peaks - round(start * rate)
    peaks = peaks[(peaks >= 0) & (peaks < length)]
    beats = cut_beats(signal, whole_beats(peaks + skip, signal.shape[1]))
    medians = {}
    for lead, own in zip(rows, beats.swapaxes(0, 1), strict=True):
        if (whole := np.isfinite(own).all(axis=1)).any():
            medians[lead] = median_beat(own[whole])
    signals = dict(zip(rows, signal[:, skip : skip + length], strict=True))
    return Excerpt(signals, derived, start, duration, peaks, medians)
