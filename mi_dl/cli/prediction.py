"""`mi-dl predict`."""

import atexit
import gc
import json
import sys
from argparse import Namespace
from collections import Counter
from contextlib import closing

from mi_dl.about import NOTICE
from mi_dl.archives.job import BatchJob
from mi_dl.archives.outcomes import FILE_OPTIONS, PERSON_OPTIONS, Outcome, Reading, window_name
from mi_dl.archives.predictor import Predictor
from mi_dl.errors import StorageError, UsageError
from mi_dl.inference.prediction import Prediction
from mi_dl.inference.remarks import mimic_remark, st_remark

_JSON_FIELDS = (
    *("mi_probability", "mi", "site", "site_probabilities", "beats", "warnings"),
    *("leads", "walls", "st_elevation", "mimics"),
)


def _rounded(probability: float) -> str:
    """Never 0.00 or 1.00, which would read as certainty."""
    return (
        "<0.01" if probability < 0.01 else ">0.99" if probability > 0.99 else f"{probability:.2f}"
    )


def _as_text(prediction: Prediction) -> str:
    name = window_name(prediction.record, prediction.start)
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


def _print(outcome: Outcome, arguments: Namespace) -> None:
    if arguments.json:
        start = {} if outcome.start is None else {"start": outcome.start}
        fields = {"error": str(outcome)}
        if isinstance(outcome, Prediction):
            fields = {field: getattr(outcome, field) for field in _JSON_FIELDS}
        print(json.dumps({"record": outcome.record, **start, **fields}), flush=True)
    elif not isinstance(outcome, Prediction):
        print(f"refused: {outcome}", file=sys.stderr)
    elif not arguments.csv:
        print(_as_text(outcome), flush=True)


def _closing_count(batch: BatchJob, counts: Counter[str], windows: bool) -> str:
    total = counts["MI"] + counts["no MI"] + counts["refused"]
    subject = f"{len(batch.items):,} recording{'s' * (len(batch.items) != 1)}"
    if windows:
        subject = f"{total:,} window{'s' * (total != 1)} of {subject}"
    text = (
        f"{subject}: {counts['MI']:,} MI, {counts['no MI']:,} no MI, "
        f"{counts['refused']:,} refused. {counts['ST']:,} with ST elevation."
    )
    return text + f" {batch.resumed:,} kept from the interrupted run." * bool(batch.resumed)


def predict(arguments: Namespace) -> int:
    # Python's last search for garbage would take a tenth of a cold run, and free nothing of use.
    atexit.register(gc.freeze)
    options = {key: getattr(arguments, key) for key in FILE_OPTIONS + PERSON_OPTIONS}
    reading, reports = Reading(options, arguments.window), None
    try:
        predictor = Predictor.load(arguments.model, operating_point=arguments.operating_point)
    except StorageError as error:
        raise UsageError(str(error)) from error
    if arguments.report:
        from mi_dl.reports.prediction_reports import RecordReports

        reports = RecordReports(arguments.report, arguments.window)
    batch = BatchJob(predictor, arguments.files, reading, arguments.csv, reports)
    if batch.listing.passed_over:
        print(batch.listing.account(), file=sys.stderr)

    counts: Counter[str] = Counter()
    try:
        with closing(batch.outcomes(progress=sys.stderr.isatty())) as outcomes:
            for outcome in outcomes:
                if isinstance(outcome, Prediction):
                    counts["MI" if outcome.mi else "no MI"] += 1
                    counts["ST"] += bool(outcome.st_elevation)
                else:
                    counts["refused"] += 1
                _print(outcome, arguments)
    except KeyboardInterrupt:
        if arguments.csv:
            print("The work so far is kept. Run the same command to go on.", file=sys.stderr)
        raise
    if len(batch.items) > 1 or arguments.window or arguments.csv:
        print(_closing_count(batch, counts, bool(arguments.window)), file=sys.stderr)
    if arguments.csv:
        print(f"Table: {arguments.csv}", file=sys.stderr)
    if reports:
        print(f"Report: {reports.finish()}", file=sys.stderr)
    if not arguments.json:
        print(NOTICE)
    return int(counts["refused"] > 0)
