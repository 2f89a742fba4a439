"""`mi-dl predict`."""

import json
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path

from mi_dl import NOTICE
from mi_dl.errors import RecordError, StorageError, UsageError
from mi_dl.inference.predictor import Prediction, Predictor, analyse
from mi_dl.records import find_records, read_record

_JSON_FIELDS = ("mi_probability", "mi", "site", "site_probabilities", "beats", "warnings")


def _expand(names: Sequence[str]) -> Iterator[str]:
    """A folder gives its records. One without any stands for itself, and is refused in turn."""
    for name in names:
        found = find_records(Path(name)) if Path(name).is_dir() else []
        yield from [str(path) for path in found] or [name]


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
    leads = arguments.leads and [lead.strip() for lead in arguments.leads.split(",")]
    window = {"start": arguments.start, "duration": arguments.duration}

    refused = False
    for name in _expand(arguments.files):
        try:
            record = read_record(name, arguments.fs, arguments.units, leads=leads or None, **window)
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
