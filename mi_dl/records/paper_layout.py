"""Digitised paper, on which each column of leads covers its own stretch of time."""

from dataclasses import replace

import numpy as np

from mi_dl.errors import RecordError
from mi_dl.records import limits
from mi_dl.records.leads import STANDARD_LEADS
from mi_dl.records.record import Record

# The leads of each column, from left to right.
LAYOUTS = {
    "3x4": tuple(STANDARD_LEADS[first : first + 3] for first in range(0, 12, 3)),
    "6x2": (STANDARD_LEADS[:6], STANDARD_LEADS[6:]),
}
# A lead that starts or ends with one value for this long was filled up with it.
_FILLING_SECONDS = 0.5
# Two columns may overlap by this share of the shorter one.
_OVERLAP = 0.2


def check_layout(layout: object) -> None:
    if not (isinstance(layout, str) and layout in LAYOUTS):
        raise RecordError(f"--layout must be {' or '.join(LAYOUTS)}, not {layout!r}.")


def lead_spans(signal: np.ndarray, fs: float) -> np.ndarray:
    """(leads, 2): where each lead starts and stops, less blanks and filling; 0, 0 if empty."""
    spans = np.zeros((len(signal), 2), int)
    # Nearly every recording moves near both ends, which spares a search through all of it.
    edge = int(_FILLING_SECONDS * fs) - 1
    if signal.shape[1] > 2 * edge:
        ends = np.stack([signal[:, :edge], signal[:, -edge:]])
        if np.isfinite(ends).all() and ((ends[..., 1:] != ends[..., :-1]).sum(axis=2) > 1).all():
            spans[:, 1] = signal.shape[1]
            return spans
    for span, row in zip(spans, signal, strict=True):
        known = np.flatnonzero(np.isfinite(row))
        values = row[known]
        moves = np.flatnonzero(values[1:] != values[:-1])
        if len(moves) > 2:
            first = moves[0] + 1 if moves[0] >= _FILLING_SECONDS * fs else 0
            last = moves[-1] if len(known) - moves[-1] > _FILLING_SECONDS * fs else -1
            span[:] = known[first], known[last] + 1
    return spans


def is_staggered(spans: np.ndarray) -> bool:
    """Whether most leads cover a stretch that some other lead has no part in."""
    starts, stops = spans[spans[:, 1] > 0].T
    shared = np.minimum.outer(stops, stops) - np.maximum.outer(starts, starts)
    apart = shared < _OVERLAP * np.minimum.outer(stops - starts, stops - starts)
    return 2 * int(apart.any(axis=1).sum()) > len(starts)


def lay_out(record: Record, layout: str) -> Record:
    """Put columns that a file holds side by side one after another, with NaN around them.

    Rhythm strips stay where they are, and so does a record that is laid out already.
    """
    check_layout(layout)
    if others := [lead for lead in record.leads if lead not in STANDARD_LEADS]:
        raise RecordError(f"{layout} paper has no lead {others[0]}. Leave out --layout.")
    spans = lead_spans(record.signal, record.fs)
    if is_staggered(spans) or not spans.any():
        return record
    live = spans[:, 1] > 0
    strips = spans[:, 1] > 1.5 * np.median(spans[live, 1])
    width = int(spans[~strips, 1].max())
    columns = LAYOUTS[layout]
    length = max(len(columns) * width, int(spans.max()))
    limits.check_size(len(spans), length, record.fs)
    signal = np.full((len(spans), length), np.nan, np.float32)
    for row, (lead, (start, stop)) in enumerate(zip(record.leads, spans, strict=True)):
        column = next(index for index, leads in enumerate(columns) if lead in leads)
        shift = 0 if strips[row] else column * width
        signal[row, shift + start : shift + stop] = record.signal[row, start:stop]
    return replace(record, signal=signal)
