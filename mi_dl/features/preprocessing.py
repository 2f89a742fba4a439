"""From a Record to what a model takes. Training and prediction both go through here."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

import numpy as np

from mi_dl.argument_checks import check_range
from mi_dl.dsp.beats import BEAT_FS, at_beat_rate, cut_beats, median_beat
from mi_dl.dsp.filters import Spectrum
from mi_dl.dsp.vcg import KORS_LEADS
from mi_dl.errors import SignalQualityError, UsageError, did_you_mean
from mi_dl.features.strips import cut_strips, strip_starts, unused_tail
from mi_dl.quality.findings import Finding
from mi_dl.quality.inspection import Inspection, inspect_signal
from mi_dl.records.lead_spelling import canonical_lead
from mi_dl.records.leads import FRANK_LEADS, STANDARD_LEADS, can_provide
from mi_dl.records.record import Record

if TYPE_CHECKING:
    from mi_dl.features.base import FeatureRows, FeatureSet

# From this rate up a record holds the whole diagnostic band.
FULL_BAND_FS = 250.0
_BAND_SHARE_OF_FS = 0.4


@dataclass(frozen=True)
class Preprocessing:
    """These settings say how a recording is filtered and cut into beats or strips.

    A beat has 651 samples at 1000 Hz, with the R peak at sample 250. The settings are stored with
    the model, so prediction prepares a recording as training did.

    Args:
        leads: The model takes these leads, in this order. Choose from the twelve standard leads and
            the Frank leads X, Y and Z of a vectorcardiogram.
        frank: This says where X, Y and Z come from. `measured` takes the recorded ones if there are
            any, and otherwise estimates them from the standard leads by the Kors matrix. `kors`
            estimates them even where they were recorded.
        highpass_hz: A high-pass filter with this cut-off, in Hz, removes baseline wander. With null
            there is no high-pass filter.
        lowpass_hz: This is the cut-off of the low-pass filter, in Hz. With null there is no
            low-pass filter. A model must not meet frequencies that it never saw. So if any record
            is sampled below 250 Hz, training limits the cut-off to 0.4 times the lowest sampling
            rate, and prediction then filters every recording in the same way.
        normalize: `none` keeps the amplitudes in mV. `peak` divides each lead by its largest
            absolute value in the record.
        beats: This says what one sample is. `single` scores each beat, and averages the
            probabilities over the record. `median` scores one median beat for each record. `strip`
            cuts the recording into consecutive pieces of a fixed length, called strips, and
            averages over those. Strips need `features.name: waveform`.
        max_beats: Training and testing use only the first so many beats, or strips, of each record.
            With null they use all. An exported model always uses all.
        any_leads: If true, the model takes whichever of the twelve standard leads are present and
            usable, and the other leads are zero. This needs `augment.lead_subsets`, median beats,
            and the features `waveform` or `wavelet`.
        strip_seconds: A strip lasts this many seconds, from 2 to 600.
        strip_fs: A strip is resampled to this rate, in Hz, from 25 to 1000.
    """

    leads: tuple[str, ...] = STANDARD_LEADS
    frank: Literal["measured", "kors"] = "measured"
    highpass_hz: float | None = 0.5
    lowpass_hz: float | None = None
    normalize: Literal["none", "peak"] = "none"
    beats: Literal["single", "median", "strip"] = "single"
    max_beats: int | None = None
    any_leads: bool = False
    strip_seconds: float = 10.0
    strip_fs: float = 100.0

    def __post_init__(self) -> None:
        for lead in self.leads:
            if canonical_lead(lead) is None:
                hint = did_you_mean(lead, (*STANDARD_LEADS, *FRANK_LEADS))
                raise UsageError(f"Unknown lead '{lead}' in preprocess.leads. {hint}")
        object.__setattr__(self, "leads", tuple(canonical_lead(lead) for lead in self.leads))
        if not self.leads or len(set(self.leads)) < len(self.leads):
            raise UsageError(f"preprocess.leads must name each lead once, not {self.leads}.")
        if not 0 <= (self.highpass_hz or 0) < (self.lowpass_hz or BEAT_FS / 2) <= BEAT_FS / 2:
            raise UsageError(
                "preprocess.highpass_hz and lowpass_hz must rise within 0-500 Hz, "
                f"not {self.highpass_hz} and {self.lowpass_hz}."
            )
        if self.any_leads and self.leads != STANDARD_LEADS:
            raise UsageError("preprocess.any_leads needs the twelve standard preprocess.leads.")
        if self.max_beats is not None and self.max_beats < 1:
            raise UsageError(f"preprocess.max_beats must be 1 or more, not {self.max_beats}.")
        check_range("preprocess.strip_seconds", self.strip_seconds, 2, 600)
        check_range("preprocess.strip_fs", self.strip_fs, 25, BEAT_FS)

    @property
    def strip_length(self) -> int:
        return round(self.strip_seconds * self.strip_fs)

    def filter(self, spectrum: Spectrum, peaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The model's signal at BEAT_FS, and its whole beats. record.onnx runs this too."""
        signal, peaks = at_beat_rate(spectrum, peaks, (self.highpass_hz, self.lowpass_hz))
        if self.normalize == "peak":
            signal = signal / np.maximum(np.abs(signal).max(axis=1), 1e-6)[:, None]
        return signal, peaks

    def unused_band(self) -> str | None:
        """A warning if strips are sampled much faster than their low-pass calls for."""
        highest = _BAND_SHARE_OF_FS * self.strip_fs
        if self.beats != "strip" or not self.lowpass_hz or 2 * self.lowpass_hz > highest:
            return None
        return (
            f"preprocess.strip_fs is {self.strip_fs:g} Hz, but the preset's low-pass is still "
            f"{self.lowpass_hz:g} Hz, so the strips hold nothing above that. Set "
            f"preprocess.lowpass_hz: up to {highest:g}, null for none, or {self.lowpass_hz:g} to "
            "keep it."
        )

    def limited_to(self, fs: float) -> "Preprocessing":
        """The settings for a model that is trained on records sampled as slowly as `fs`."""
        if self.holds_band(fs):
            return self
        return replace(self, lowpass_hz=round(_BAND_SHARE_OF_FS * fs, 3))

    def holds_band(self, fs: float) -> bool:
        """Whether a record sampled at `fs` holds all that the model looks at."""
        highest = min(self.lowpass_hz or fs, self.strip_fs / 2 if self.beats == "strip" else fs)
        return fs >= FULL_BAND_FS or highest <= _BAND_SHARE_OF_FS * fs + 0.1


@dataclass(frozen=True, eq=False)
class Prepared:
    """A filtered (leads, time) signal at 1000 Hz, and the R peaks of its whole, usable beats.

    Those of the model's `leads` that the `inspection` did not pass are rows of zeros.
    For a model of strips, `strips` is (strips, leads, time), and `peaks` are the beats in them.
    `unused_tail` then says if the recording goes on after its last whole strip.
    """

    inspection: Inspection
    leads: tuple[str, ...]
    signal: np.ndarray
    peaks: np.ndarray
    strips: np.ndarray | None = None
    unused_tail: str | None = None

    @property
    def used_leads(self) -> tuple[str, ...]:
        return self.inspection.record.leads

    @property
    def warnings(self) -> tuple[str, ...]:
        return *self.inspection.record.warnings, *filter(None, [self.unused_tail])

    @property
    def findings(self) -> tuple[Finding, ...]:
        return self.inspection.findings

    @property
    def warning_kinds(self) -> tuple[str, ...]:
        """What to group each of the `warnings` by. One that no check made is its own kind."""
        of_record = self.inspection.record.warnings
        plain = of_record[: len(of_record) - len(self.findings)]
        tail = ["unused tail"] * bool(self.unused_tail)
        return *plain, *(str(finding.kind) for finding in self.findings), *tail

    def beats(self) -> np.ndarray:
        """(beats, leads, 651)."""
        return cut_beats(self.signal, self.peaks)

    def median_beat(self) -> np.ndarray:
        """(leads, 651)."""
        return median_beat(self.beats())

    def features(self, feature_set: "FeatureSet") -> "FeatureRows":
        rows = feature_set.extract(self.signal, self.peaks, self.leads)
        if len(rows.peaks) == 0:
            raise SignalQualityError.about(
                self.inspection.record.name,
                "no features",
                f"{feature_set.name} could describe none of its "
                f"{len(self.peaks)} beats. Use a longer or cleaner recording, or another method.",
            )
        return rows


def _without_frank_leads(record: Record) -> Record:
    rows = [row for row, lead in enumerate(record.leads) if lead not in FRANK_LEADS]
    return replace(record, signal=record.signal[rows], leads=tuple(record.leads[r] for r in rows))


def prepare(record: Record, settings: Preprocessing) -> Prepared:
    """Check the signal, find the beats, filter and resample. Raises RecordError when unfit."""
    if settings.frank == "kors" and can_provide(record.leads, KORS_LEADS):
        record = _without_frank_leads(record)
    inspection = inspect_signal(
        record, settings.leads, settings.any_leads, settings.beats == "median"
    )
    record = inspection.record
    signal, peaks = settings.filter(inspection.spectrum, inspection.peaks)
    if record.leads != settings.leads:
        used, signal = signal, np.zeros((len(settings.leads), signal.shape[1]), np.float32)
        signal[[settings.leads.index(lead) for lead in record.leads]] = used
    if len(peaks) == 0:
        raise SignalQualityError.about(
            record.name,
            "no whole beat",
            "no beat lies wholly inside the recording. Record at least ten seconds.",
        )
    if settings.beats == "strip":
        return _with_strips(Prepared(inspection, settings.leads, signal, peaks), settings)
    return Prepared(inspection, settings.leads, signal, peaks[: settings.max_beats])


def _with_strips(prepared: Prepared, settings: Preprocessing) -> Prepared:
    name, seconds = prepared.inspection.record.name, settings.strip_seconds
    if prepared.inspection.rebuilt:
        raise SignalQualityError.about(
            name,
            "no strip",
            "its leads were recorded one after another, as on paper, but this model takes "
            f"{seconds:g} s of all leads at once. Use a model of beats, such as the default one.",
        )
    starts, peaks = strip_starts(
        name, prepared.signal.shape[1], prepared.peaks, seconds, settings.max_beats
    )
    strips = cut_strips(prepared.signal, starts, settings.strip_length, settings.strip_fs)
    tail = unused_tail(prepared.signal.shape[1], seconds)
    return replace(prepared, peaks=peaks, strips=strips, unused_tail=tail)
