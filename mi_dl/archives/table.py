"""The CSV tables of a batch: a row for each outcome, or for each ST episode."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from mi_dl.archives.long_recording import LongRecording
from mi_dl.archives.outcomes import Outcome
from mi_dl.errors import RecordError, UsageError
from mi_dl.inference.bundle import Bundle
from mi_dl.inference.prediction import Prediction
from mi_dl.records.lead_sets import WALL_LEADS
from mi_dl.storage import atomic_file, csv_rows, csv_text, remove_partials, write_text, writing
from mi_dl.targets.cells import label_cell
from mi_dl.targets.target import Target

_FIRST = ("record", "start", "mi", "mi_probability", "threshold", "site")
_LAST = ("st_elevation", "mimics", "leads", "beats", "model", "warnings", "error")
_DIGITS = 6
_EPISODE_COLUMNS = ("record", "start", "end", "lead", "change_mv")


def check_replaceable(path: Path) -> None:
    """`--csv a.csv b.csv` is an easy slip, and must not cost the recording a.csv."""
    if not path.exists():
        return
    if not path.is_file():
        raise UsageError(f"{path}: not a regular file. Name one after --csv, or print with --json.")
    if not _is_ours(path, _FIRST):
        raise UsageError(f"{path}: exists, and is no table of predictions. Choose another --csv.")


def check_episodes_replaceable(path: Path) -> None:
    if path.exists() and not _is_ours(path, _EPISODE_COLUMNS):
        raise UsageError(f"{path}: exists, and is no table of episodes. Choose another --report.")


def _is_ours(path: Path, columns: Sequence[str]) -> bool:
    with writing(path), path.open("rb") as stream:
        head = stream.read(200)
    return not head or head.startswith(",".join(columns).encode())


def write_episodes(path: Path, recordings: Iterable[LongRecording]) -> None:
    rows = (
        (recording.name, episode.start, episode.end, episode.lead, round(episode.change, 3))
        for recording in recordings
        for episode in recording.episodes or ()
    )
    write_text(path, csv_text(_EPISODE_COLUMNS, rows))


def _own_headings(target: Target) -> list[str]:
    return [target.name, *target.headings("probability")]


def _own_cells(prediction: Prediction, target: Target) -> dict[str, object]:
    own = prediction.probabilities[target.name]
    numbers = (
        round(value, _DIGITS) for value in (own.values() if isinstance(own, dict) else [own])
    )
    cells = [label_cell(prediction.labels[target.name]), *numbers]
    return dict(zip(_own_headings(target), cells, strict=True))


def _cells(outcome: Outcome, targets: Sequence[Target]) -> dict[str, object]:
    own: dict[str, object] = {"record": outcome.record, "start": outcome.start}
    if isinstance(outcome, RecordError):
        return {**own, "error": str(outcome)}
    for target in targets:
        own |= _own_cells(outcome, target)
    numbers = {"mi_probability": outcome.mi_probability, "threshold": outcome.threshold}
    places = (outcome.site_probabilities or {}) | (outcome.walls or {})
    numbers |= {f"p_{name}": probability for name, probability in places.items()}
    return {
        **own,
        **{name: round(value, _DIGITS) for name, value in numbers.items() if value is not None},
        "mi": outcome.mi,
        "site": outcome.site,
        "st_elevation": " ".join(outcome.st_elevation),
        "mimics": ", ".join(outcome.mimics or ()),
        "leads": " ".join(outcome.leads),
        "beats": outcome.beats,
        "model": outcome.model,
        "warnings": " | ".join(outcome.warnings),
    }


@contextmanager
def open_table(path: Path, bundles: Sequence[Bundle]) -> Iterator[Callable[[Outcome], None]]:
    """The table appears, whole, once the block has succeeded. The caller is its only writer."""
    sites = dict.fromkeys(site for bundle in bundles for site in bundle.description.sites)
    header = [*_FIRST, *(f"p_{name}" for name in (*sites, *WALL_LEADS)), *_LAST]
    targets = [target for bundle in bundles for target in bundle.description.own_targets]
    header += [heading for target in targets for heading in _own_headings(target)]
    remove_partials(path.parent, path.name)
    with atomic_file(path) as stream:

        def write(row: Sequence[object]) -> None:
            stream.write(csv_rows([row]).encode("utf-8", "backslashreplace"))

        write(header)
        yield lambda outcome: write(list(map(_cells(outcome, targets).get, header)))
