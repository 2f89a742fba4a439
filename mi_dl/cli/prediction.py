"""`mi-dl predict`."""

import atexit
import gc
import json
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import closing

from mi_dl.about import NOTICE
from mi_dl.archives.job import BatchJob
from mi_dl.archives.outcomes import FILE_OPTIONS, PERSON_OPTIONS, Outcome, Reading, window_name
from mi_dl.archives.predictor import Predictor
from mi_dl.errors import StorageError, UsageError, with_noun
from mi_dl.inference.prediction import Prediction
from mi_dl.inference.remarks import (
    AMBULATORY_REMARK,
    LONG_WINDOW_REMARK,
    QRS_REMARK,
    mimic_remark,
    own_labels,
    st_remark,
)

_JSON_FIELDS = (
    *("mi_probability", "mi", "site", "site_probabilities", "beats", "warnings"),
    *("leads", "walls", "st_elevation", "mimics", "probabilities", "labels"),
)
_MOST_EPISODE_LINES = 20


def _rounded(probability: float) -> str:
    """Never 0.00 or 1.00, which would read as certainty."""
    return (
        "<0.01" if probability < 0.01 else ">0.99" if probability > 0.99 else f"{probability:.2f}"
    )


def _mi_words(prediction: Prediction) -> list[str]:
    if prediction.mi_probability is None:
        return []
    verdict = "MI" if prediction.mi else "no MI"
    if prediction.site and prediction.site_probabilities:
        sure = _rounded(prediction.site_probabilities[prediction.site])
        verdict += f", site {prediction.site} ({sure})"
    probability = _rounded(prediction.mi_probability)
    return [verdict, f"probability of MI {probability}, threshold {prediction.threshold:.2f}"]


def _own_words(prediction: Prediction, name: str, label: str) -> str:
    own, found = prediction.probabilities[name], prediction.labels[name]
    if not isinstance(own, dict):
        threshold = prediction.thresholds[name]
        return f"{name} {label} ({_rounded(own)}, threshold {threshold:.2f})"
    classes = found if isinstance(found, list) else [label]
    return f"{name} " + (", ".join(f"{one} ({_rounded(own[one])})" for one in classes) or label)


def _as_text(prediction: Prediction) -> str:
    parts = [
        *_mi_words(prediction),
        *(_own_words(prediction, *own) for own in own_labels(prediction).items()),
        with_noun(prediction.beats, "beat"),
        prediction.model,
    ]
    line = f"{window_name(prediction.record, prediction.start)}: {'; '.join(parts)}"
    walls = ", ".join(f"{wall} {_rounded(p)}" for wall, p in (prediction.walls or {}).items())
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


def _closing_count(batch: BatchJob, windows: bool) -> str:
    tally, subject = batch.tally, with_noun(len(batch.items), "recording")
    if windows:
        subject = f"{with_noun(tally.total, 'window')} of {subject}"
    scored = (
        f"{tally.mi:,} MI, {tally.no_mi:,} no MI"
        if tally.is_about_mi
        else f"{tally.verdicts:,} scored"
    )
    parts = [
        f"{subject}: {scored}, {tally.refused:,} refused.",
        tally.label_account(),
        tally.st_account(),
        f"{batch.resumed:,} kept from the interrupted run." * bool(batch.resumed),
    ]
    return " ".join(filter(None, parts))


def _episode_lines(batch: BatchJob) -> Iterator[str]:
    recordings = [recording for recording in batch.long_recordings if recording.tally.verdicts]
    if any(
        recording.tally.is_ambulatory and recording.tally.is_about_mi for recording in recordings
    ):
        yield AMBULATORY_REMARK
    judged = [recording for recording in recordings if recording.episodes is not None]
    episodes = [(r.name, episode) for r in judged for episode in r.episodes or ()]
    coarse = any(recording.coarse for recording in recordings)
    if episodes:
        yield f"{with_noun(len(episodes), 'ST episode')}, as a change from the usual level:"
    elif judged and not coarse:
        yield "No ST episode: the level does not leave its usual one by 0.1 mV for 30 s."
    for name, episode in episodes[:_MOST_EPISODE_LINES]:
        yield (
            f"  {name} from {episode.start:.10g} to {episode.end:.10g} s: "
            f"{episode.change:+.2f} mV in {episode.lead}" + f"; {QRS_REMARK}" * episode.qrs_changes
        )
    if (more := len(episodes) - _MOST_EPISODE_LINES) > 0:
        yield f"  and {more:,} more. --report lists them all."
    if coarse:
        yield LONG_WINDOW_REMARK
    if unjudged := len(recordings) - len(judged):
        yield (
            f"ST episodes were not looked for in {with_noun(unjudged, 'recording')}: that needs "
            "the ST level of a standard lead in three windows, and for over a minute."
        )


def predict(arguments: Namespace) -> int:
    # Python's last search for garbage would take a tenth of a cold run, and free nothing of use.
    atexit.register(gc.freeze)
    options = {key: getattr(arguments, key) for key in FILE_OPTIONS + PERSON_OPTIONS}
    reading, reports = Reading(options, arguments.window), None
    try:
        predictor = Predictor.load(
            arguments.model,
            operating_point=arguments.operating_point,
            trust_code=arguments.trust_code,
        )
    except StorageError as error:
        raise UsageError(str(error)) from error
    if arguments.report:
        from mi_dl.reports.prediction_reports import RecordReports

        reports = RecordReports(arguments.report, arguments.window)
    batch = BatchJob(predictor, arguments.files, reading, arguments.csv, reports)
    for bundle in predictor._bundles:
        bundle.for_one_record = len(batch.items) == 1 and not (arguments.window or reports)
    if batch.listing.passed_over:
        print(batch.listing.account(), file=sys.stderr)

    try:
        with closing(batch.outcomes(progress=sys.stderr.isatty())) as outcomes:
            for outcome in outcomes:
                _print(outcome, arguments)
    except KeyboardInterrupt:
        if arguments.csv:
            print("The work so far is kept. Run the same command to go on.", file=sys.stderr)
        raise
    if len(batch.items) > 1 or arguments.window or arguments.csv:
        count = _closing_count(batch, bool(arguments.window))
        print(count, *_episode_lines(batch), sep="\n", file=sys.stderr)
    if arguments.csv:
        print(f"Table: {arguments.csv}", file=sys.stderr)
    if reports:
        print(f"Report: {reports.finish()}", file=sys.stderr)
    if not arguments.json:
        print(NOTICE)
    return int(batch.tally.refused > 0)
