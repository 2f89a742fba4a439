"""`mi-dl predict`."""

import json
import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from mi_dl import NOTICE
from mi_dl.errors import RecordError, StorageError, UsageError
from mi_dl.inference.predictor import Prediction, Predictor, analyse
from mi_dl.records import Record, find_records, read_record

_JSON_FIELDS = ("mi_probability", "mi", "site", "site_probabilities", "beats", "warnings")


def _read_all(arguments: Namespace) -> Iterator[tuple[str, Record | RecordError]]:
    """Each record that the arguments name, in order, or why it cannot be read."""
    options = {
        key: getattr(arguments, key) for key in ("fs", "units", "leads", "start", "duration")
    }
    for given in arguments.files:
        try:
            names = [str(path) for path in find_records(given)] if Path(given).is_dir() else [given]
            if not names:
                raise RecordError(f"{given}: no recording in this folder. Check the path.")
        except (RecordError, OSError) as error:
            yield given, RecordError(str(error))
            continue
        for name in names:
            try:
                yield name, read_record(name, **options)
            except RecordError as error:
                yield name, error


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
        f"{prediction.threshold:.2f}; {prediction.beats} beats; {prediction.model}"
    )
    return "\n  warning: ".join([line, *prediction.warnings])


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


def predict(arguments: Namespace) -> int:
    try:
        predictor = Predictor.load(arguments.model, operating_point=arguments.operating_point)
    except StorageError as error:
        raise UsageError(str(error)) from error
    report = None
    if arguments.report:
        from mi_dl.reports.record_report import RecordReports

        report = RecordReports(arguments.report)

    refused = False
    for name, record in _read_all(arguments):
        try:
            if isinstance(record, RecordError):
                raise record
            analysis = analyse(predictor, record)
        except RecordError as error:
            refused = True
            _print(name, error, arguments.json)
            if report:
                report.add_refusal(name, str(error))
        else:
            _print(name, analysis.prediction, arguments.json)
            if report:
                report.add(name, record, analysis)
    if report:
        print(f"Report: {report.finish()}", file=sys.stderr)
    if not arguments.json:
        print(NOTICE)
    return int(refused)
