"""A record that may have been built by hand, brought into the form that readers give."""

from dataclasses import replace
from numbers import Real

import numpy as np

from mi_dl.errors import RecordError, did_you_mean
from mi_dl.records import limits
from mi_dl.records.lead_spelling import canonical_lead
from mi_dl.records.leads import FRANK_LEADS, STANDARD_LEADS
from mi_dl.records.record import Record

# No amplifier reaches this, and the squares of far larger values overflow.
_MAX_MILLIVOLTS = 1e8


def validated(record: Record, any_length: bool = False) -> Record:
    try:
        signal = np.asanyarray(record.signal)
        names = [record.leads] if isinstance(record.leads, str) else list(map(str, record.leads))
        if signal.dtype.kind not in "iuf" or signal.ndim != 2 or not 0 < len(names) == len(signal):
            raise RecordError(
                f"the signal is {signal.dtype} of shape {signal.shape} for {len(names)} lead "
                "names. Pass real numbers as (leads, time), with one name a row."
            )
        leads = tuple(canonical_lead(name) or "" for name in names)
        if "" in leads:
            name = names[leads.index("")]
            advice = did_you_mean(name, STANDARD_LEADS + FRANK_LEADS)
            raise RecordError(f"{name!r} is not the name of a lead. {advice}")
        if len(set(leads)) < len(leads):
            raise RecordError(f"a lead is named twice in {', '.join(leads)}. Name each once.")
        if not isinstance(record.fs, Real):
            raise RecordError(f"fs must be a number of Hz, not {record.fs!r}.")
        if record.sex not in (None, "female", "male"):
            raise RecordError(f"sex must be 'female', 'male' or None, not {record.sex!r}.")
        if not (record.age is None or isinstance(record.age, Real)):
            raise RecordError(f"age must be a number of years or None, not {record.age!r}.")
        limits.check_rate(fs := float(record.fs))
        if not any_length:
            limits.check_size(*signal.shape, fs)
    except RecordError as error:
        raise RecordError.about(record.name, "malformed", str(error)) from None
    except (TypeError, ValueError) as error:
        raise RecordError.about(
            record.name,
            "malformed",
            "pass the signal as an array (leads, time) and the leads as names.",
        ) from error
    with np.errstate(over="ignore"):
        signal = signal.astype(np.float32, order="C", copy=False)
    if hasattr(signal, "filled"):  # a masked array marks its gaps that way
        signal = signal.filled(np.nan)
    if signal.size and not -_MAX_MILLIVOLTS < signal.min() <= signal.max() < _MAX_MILLIVOLTS:
        bounded = signal.clip(-_MAX_MILLIVOLTS, _MAX_MILLIVOLTS)
        bounded[np.isinf(signal)] = np.nan
        signal = bounded
    return replace(
        record, signal=np.asarray(signal), leads=leads, fs=fs, warnings=tuple(record.warnings)
    )
