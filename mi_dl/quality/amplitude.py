"""Whether a signal has the size of an ECG at all."""

from mi_dl.errors import SignalQualityError
from mi_dl.records.leads import LIMB_WEIGHTS
from mi_dl.records.record import Record
from mi_dl.records.units import typical_swing

POSSIBLE_SWING_MV, _USUAL_SWING_MV = (0.08, 12.0), (0.3, 5.0)


def check_amplitude(record: Record) -> list[str]:
    swing = typical_swing(record.signal, record.fs)
    size = f"the median lead swings by {swing:.3g} mV, where an ECG has about 1"
    if swing < POSSIBLE_SWING_MV[0]:
        raise SignalQualityError(
            f"the amplitude is too small: {size}. The leads are flat or the units are wrong: "
            "check the electrodes, and --units or the file's units and gain."
        )
    if swing > POSSIBLE_SWING_MV[1]:
        raise SignalQualityError(
            f"the amplitude is too large: {size}. The values may be microvolts or raw ADC counts: "
            "check --units, or the file's units and gain."
        )
    # Limb leads are the smallest, and one alone is smaller still when it lies across the axis.
    least = _USUAL_SWING_MV[0] / (2 if LIMB_WEIGHTS.keys() >= set(record.leads) else 1)
    if not least <= swing <= _USUAL_SWING_MV[1]:
        return [f"Unusual amplitude: {size}. Check the units and the gain."]
    return []
