"""`mi-dl predict`."""

import atexit
import gc
import json
import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mi_dl.about import NOTICE
from mi_dl.errors import RecordError, StorageError, UsageError
from mi_dl.inference.many_files import MIN_FILES, predict_files, read_as_asked
from mi_dl.inference.predictor import Prediction, Predictor, analyse
from mi_dl.inference.remarks import mimic_remark, st_remark
from mi_dl.records.discovery import list_recordings

_READ_OPTIONS = ("fs", "units", "leads", "start", "duration", "layout", "age", "sex")
_JSON_FIELDS = (
    *("mi_probability", "mi", "site", "site_probabilities", "beats", "warnings"),
    *("leads", "walls", "st_elevation", "mimics"),
)


def _expand(given: list[str]) -> list[str]:
    """Name each recording in the given files and folders, and say what else the folders hold."""
    listing = list_recordings(given)
    if listing.passed_over:
        print(listing.account(), file=sys.stderr)
    return listing.names


def _rounded(probability: float) -> str:
    """Never 0.00 or 1.00, which would read as certainty."""
    return (
        "<0.01" if probability < 0.01 else ">0.99" if probability > 0.99 else f"{probability:.2f}"
    )


def _as_text(name: str, prediction: Prediction) -> str:
    verdict = "MI" if prediction.mi else "no MI"
    if prediction.site:
        verdict += (
            f", site {prediction.site} ({_rounded(prediction.site_probabilities[prediction.site])})"
        )
    line = (
        f"{name}: {verdict}; probability of MI {_rounded(prediction.mi_probability)}, threshold "
        f"{prediction.threshold:.2f}; {prediction.beats} beat{'s' * (prediction.beats != 1)}; "
        f"{prediction.model}"
    )
    walls = ", ".join(f"{wall} {_rounded(p)}" for wall, p in prediction.walls.items())
    below = [
        st_remark(prediction),
        f"walls: {walls}" if walls and prediction.mi else None,
        mimic_remark(prediction),
        *(f"warning: {warning}" for warning in prediction.warnings),
    ]
    return "\n  ".join([line, *filter(None, below)])


def _print(name: str, outcome: Prediction | RecordError, as_json: bool) -> None:
    if as_json:
        fields = {"error": str(outcome)}
        if isinstance(outcome, Prediction):
            fields = {field: getattr(outcome, field) for field in _JSON_FIELDS}
        print(json.dumps({"record": name, **fields}), flush=True)
    elif isinstance(outcome, Prediction):
        print(_as_text(name, outcome), flush=True)
    else:
        print(f"refused: {outcome}", file=sys.stderr)


def _one_by_one(
    predictor: Predictor, names: list[str], options: dict[str, Any], report_folder: Path | None
) -> Iterator[Prediction | RecordError]:
    report = None
    if report_folder:
        from mi_dl.reports.record_report import RecordReports

        report = RecordReports(report_folder)
    for name in names:
        try:
            record = read_as_asked(name, options)
            analysis = analyse(predictor, record)
        except RecordError as error:
            yield error
            if report:
                report.add_refusal(name, str(error))
        else:
            yield analysis.prediction
            if report:
                report.add(name, record, analysis)
    if report:
        print(f"Report: {report.finish()}", file=sys.stderr)


def predict(arguments: Namespace) -> int:
    # Python's last search for garbage would take a tenth of a cold run, and free nothing of use.
    atexit.register(gc.freeze)
    try:
        predictor = Predictor.load(arguments.model, operating_point=arguments.operating_point)
    except StorageError as error:
        raise UsageError(str(error)) from error
    names = _expand(arguments.files)
    options = {key: getattr(arguments, key) for key in _READ_OPTIONS}
    if len(names) >= MIN_FILES and not arguments.report:
        outcomes = predict_files(names, arguments.model, arguments.operating_point, options)
    else:
        outcomes = _one_by_one(predictor, names, options, arguments.report)

    refused = False
    for name, outcome in zip(names, outcomes, strict=True):
        refused |= isinstance(outcome, RecordError)
        _print(name, outcome, arguments.json)
    if not arguments.json:
        print(NOTICE)
    return int(refused)
