"""The single quality checks. Each returns its warnings or raises SignalQualityError.

The thresholds were set on PTB and on folds 1-8 of PTB-XL.
"""

from collections.abc import Sequence

import numpy as np

from mi_dl.dsp.beats import median
from mi_dl.errors import SignalQualityError
from mi_dl.quality.ecg_likeness import EcgLikeness
from mi_dl.records.leads import LIMB_WEIGHTS, lead_list
from mi_dl.records.record import Record
from mi_dl.records.units import typical_swing

CHECK_RATE = "Check the sampling rate (--fs)"
NOISY = "so noisy that the beats differ"
_FLAT_MV = 0.02
_POSSIBLE_SWING_MV, _USUAL_SWING_MV = (0.08, 12.0), (0.3, 5.0)
_POSSIBLE_BPM, _USUAL_BPM = (25, 240), (45, 120)
# A wrong rate scales heart rate and QRS width together, which a real heart does not.
_FAST_BPM, _NARROW_HZ = 100, 16.3
_SLOW_BPM, _WIDE_HZ = 55, 8.5
_SPIKE_HZ = 17.2
_NOISY_LIKENESS = 0.6
_CLIPPED_SHARE = 0.2
_LAW_WARNING, _LAW_REFUSAL, _PLANE_REFUSAL = 0.1, 0.6, 0.25


class UnfitLeads(SignalQualityError):
    """A fault of some leads, which a model for any leads gets round by leaving them out."""

    def __init__(self, leads: Sequence[str], state: str, remedy: str = "") -> None:
        self.leads = list(leads)
        self.cause = f"{lead_list(leads)} {state}"
        super().__init__(f"{self.cause}. {remedy}".strip())


def check_amplitude(record: Record) -> list[str]:
    swing = typical_swing(record.signal, record.fs)
    size = f"the median lead swings by {swing:.3g} mV, where an ECG has about 1"
    if swing < _POSSIBLE_SWING_MV[0]:
        raise SignalQualityError(
            f"the amplitude is too small: {size}. The leads are flat or the units are wrong: "
            "check the electrodes, and --units or the file's units and gain."
        )
    if swing > _POSSIBLE_SWING_MV[1]:
        raise SignalQualityError(
            f"the amplitude is too large: {size}. The values may be microvolts or raw ADC counts: "
            "check --units, or the file's units and gain."
        )
    # Limb leads are the smallest, and one alone is smaller still when it lies across the axis.
    least = _USUAL_SWING_MV[0] / (2 if LIMB_WEIGHTS.keys() >= set(record.leads) else 1)
    if not least <= swing <= _USUAL_SWING_MV[1]:
        return [f"Unusual amplitude: {size}. Check the units and the gain."]
    return []


def flat_rows(signal: np.ndarray) -> np.ndarray:
    return ~(np.fmax.reduce(signal, axis=1) - np.fmin.reduce(signal, axis=1) >= _FLAT_MV)


def beatless_rows(measures: EcgLikeness) -> np.ndarray:
    """Leads that are no steeper at the beats than between them: noise, or hum if it repeats."""
    noise = (measures.contrast < 1.6) & (measures.likeness < _NOISY_LIKENESS)
    return noise | (measures.contrast < 1.2)


def buried_beats(measures: EcgLikeness, rows: np.ndarray) -> np.ndarray:
    """Peaks that do not stand out from the second around them, as in a burst of noise."""
    contrast = median(measures.local_contrast[rows].T, upper=True)
    buried = contrast < 2.0
    # Next to such a peak, a doubtful one is noise too.
    return (np.convolve(buried, [1, 1, 1], "same") > 0) & (contrast < 3.5)


def check_lost_leads(flat: Sequence[str], beatless: Sequence[str], limbs: int) -> list[str]:
    """Judge needed leads that show no beats; `limbs` counts the measured limb leads."""
    lost = [*flat, *beatless]
    # A heart whose axis is square to one limb lead leaves next to nothing in it.
    if len(lost) == 1 and lost[0] in LIMB_WEIGHTS and limbs > 2:
        state = "flat" if flat else "noise without beats"
        return [f"Weak lead: {lost[0]} is {state}. Check the limb electrodes."]
    if flat:
        raise detached(flat)
    if beatless:
        raise without_beats(beatless)
    return []


def detached(leads: Sequence[str]) -> UnfitLeads:
    state = "flat or empty, so an electrode may be detached"
    return UnfitLeads(leads, state, "Check it and the export, and record again.")


def without_beats(leads: Sequence[str]) -> UnfitLeads:
    state = "noise without beats, so an electrode may be detached"
    return UnfitLeads(leads, state, "Check it and record again.")


def no_heartbeat() -> SignalQualityError:
    return SignalQualityError(
        "no heartbeats in any lead: the signal is noise, hum or a test wave, or it is read at the "
        f"wrong speed. {CHECK_RATE} and the electrodes."
    )


def check_heartbeat(measures: EcgLikeness) -> None:
    """Beats stand out from what is between them, resemble each other and return to the baseline."""
    # By chance, the peaks of one noisy lead resemble each other more than those of many.
    min_contrast, min_likeness = (2.5, 0.5) if len(measures.contrast) > 2 else (3.2, 0.8)
    heights = np.ptp(measures.shape, axis=1)
    if (
        median(measures.contrast, upper=True) < min_contrast
        or measures.overall_likeness < min_likeness
        or heights.max() < _FLAT_MV
        or (np.abs(measures.shape[:, -1]) >= 0.8 * heights).all()
    ):
        raise no_heartbeat()


def check_heart_rate(peaks: np.ndarray, fs: float, pitch: float) -> list[str]:
    intervals = np.sort(np.diff(peaks))
    short, usual, long = intervals[np.array([1, 2, 3]) * len(intervals) // 4]
    if pitch > _SPIKE_HZ and long - short > 0.2 * usual:
        raise no_heartbeat()  # crackle: spikes at random times, narrower than a QRS complex
    bpm = 60 * fs / usual
    rate = f"{bpm:.0f} a minute at {fs:g} Hz"
    if not _POSSIBLE_BPM[0] <= bpm <= _POSSIBLE_BPM[1]:
        raise SignalQualityError(f"the heart rate would be {rate}. {CHECK_RATE}.")
    stretched = (bpm > _FAST_BPM and pitch > _NARROW_HZ) or (bpm < _SLOW_BPM and pitch < _WIDE_HZ)
    if stretched or not _USUAL_BPM[0] <= bpm <= _USUAL_BPM[1]:
        return [f"Unusual heart rate: {rate}. {CHECK_RATE}."]
    return []


def noisy_rows(measures: EcgLikeness) -> np.ndarray:
    return measures.likeness < _NOISY_LIKENESS


def check_noise(measures: EcgLikeness, rows: dict[str, int]) -> list[str]:
    noisy = [lead for lead, row in rows.items() if noisy_rows(measures)[row]]
    return [f"Noise: {lead_list(noisy)} {NOISY}."] if noisy else []


def check_clipping(record: Record, leads: Sequence[str]) -> list[str]:
    """Clipping piles samples up at a lead's very highest or lowest value."""
    shares: dict[str, float] = {}
    signal = record.signal
    for rails in (np.fmax.reduce(signal, axis=1), np.fmin.reduce(signal, axis=1)):
        at_rail = signal == rails[:, None]
        held = np.count_nonzero(at_rail[:, 1:] & at_rail[:, :-1], axis=1)
        # A baseline without noise is a pile too, but lies at zero.
        suspects = (held >= max(3, 0.001 * signal.shape[1])) & (np.abs(rails) > 0.05)
        for row in np.flatnonzero(suspects):
            values, lead = signal[row], record.leads[row]
            count = np.count_nonzero(at_rail[row])
            span = np.fmax.reduce(values) - np.fmin.reduce(values)
            near = np.count_nonzero(np.abs(values - rails[row]) < 0.05 * span) - count
            if lead in leads and count > near:
                shares[lead] = shares.get(lead, 0) + count / len(values)
    if severe := [lead for lead, share in shares.items() if share > _CLIPPED_SHARE]:
        state = f"clipped for {max(shares.values()):.0%} of the time"
        raise UnfitLeads(severe, state, "Record again with a lower gain or a wider range.")
    clipped = [lead for lead in leads if lead in shares]
    return [f"Clipping: {lead_list(clipped)} cut off at the recorder's range."] if clipped else []


def check_copies(measures: EcgLikeness, rows: dict[str, int]) -> list[str]:
    leads, index = list(rows), list(rows.values())
    products = measures.products[np.ix_(index, index)]
    energy = np.diag(products)
    same = energy[:, None] + energy - 2 * products <= 1e-9 * energy
    pairs = [f"{leads[a]} and {leads[b]}" for a, b in np.argwhere(same).tolist() if a < b]
    if not pairs:
        return []
    return [f"Identical leads: {', '.join(pairs[:3])}. Check the electrodes and the export."]


def check_einthoven(measures: EcgLikeness, rows: dict[str, int]) -> list[str]:
    """Any three measured limb leads must be sums of the same two."""
    limbs = [lead for lead in LIMB_WEIGHTS if lead in rows]
    if len(limbs) < 3:
        return []
    index = [rows[lead] for lead in limbs]
    products = measures.products[np.ix_(index, index)]
    weights = np.array([LIMB_WEIGHTS[lead] for lead in limbs])
    explained = np.trace(np.linalg.solve(weights.T @ weights, weights.T @ products @ weights))
    error = abs(1 - explained / np.trace(products)) ** 0.5
    # Noise that differs from lead to lead breaks the law a little.
    noise = min(1.5 / max(float(median(measures.contrast[index], upper=True)), 1), _PLANE_REFUSAL)
    if error <= max(_LAW_WARNING, noise):
        return []
    cause = f"limb leads {', '.join(limbs)} miss I + III = II and its kin by {error:.0%}"
    # Leads that were scaled one by one still lie in one plane; foreign ones do not.
    off_plane = abs(np.linalg.eigvalsh(products)[:-2].sum() / np.trace(products)) ** 0.5
    if error > _LAW_REFUSAL or off_plane > _PLANE_REFUSAL:
        raise SignalQualityError(
            f"Einthoven's law is broken: {cause}. Check the leads' names and order (--leads)."
        )
    return [f"Einthoven's law is broken: {cause}. Check the leads' names, order and gains."]


def check_arm_swap(measures: EcgLikeness, rows: dict[str, int]) -> list[str]:
    """Swapped arms turn lead I over. It then points down, and against V6, which faces its way."""
    if "I" not in rows:
        return []
    one, shape = rows["I"], measures.shape[rows["I"]]
    upright = (shape.max() + shape.min()) / (np.ptp(shape) + 1e-20)
    swapped = upright < -0.5
    if (six := rows.get("V6")) is not None:
        products = measures.products
        agreement = products[one, six] / (np.sqrt(products[one, one] * products[six, six]) + 1e-20)
        swapped = upright + agreement < -0.4
    if not swapped:
        return []
    return ["Arm electrodes may be swapped: lead I is upside down. Check them and record again."]
