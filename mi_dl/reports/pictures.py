"""A Record and a Prediction as a notebook shows them: with the drawings of the report."""

import re

from markupsafe import Markup

from mi_dl.errors import RecordError
from mi_dl.inference.prediction import Prediction
from mi_dl.inference.remarks import mimic_remark, st_remark
from mi_dl.records.record import Record
from mi_dl.records.validation import validated
from mi_dl.reports.excerpt import HIGHPASS_HZ, LOWPASS_HZ, first_seconds
from mi_dl.reports.pages import render
from mi_dl.reports.paper import draw_sheets


def _picture(template: str, **values: object) -> str:
    # The report's rules are nested in the picture's class, so that the notebook keeps its own.
    rules = re.sub(r"^(:root|body) \{", "& {", render("style.css"), flags=re.M)
    return render(template, rules=Markup(rules), **values)


def record_picture(record: Record) -> str | None:
    """None for a record that cannot be drawn, which the notebook then shows as text."""
    try:
        record = validated(record, any_length=True)
        excerpt = first_seconds(record)
        sheets = draw_sheets(excerpt, record.leads)
    except (RecordError, ValueError, IndexError):  # malformed, or without any sample
        return None
    band = HIGHPASS_HZ, min(LOWPASS_HZ, record.fs / 2)
    return _picture("record_picture.html", record=record, excerpt=excerpt, sheets=sheets, band=band)


def prediction_picture(prediction: Prediction) -> str:
    return _picture(
        "prediction_picture.html",
        prediction=prediction,
        st_remark=st_remark(prediction),
        mimic_remark=mimic_remark(prediction),
    )
