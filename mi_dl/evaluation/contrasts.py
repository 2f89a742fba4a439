"""Each run, and each method of several seeds, paired against one of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mi_dl.evaluation.paired import paired_differences
from mi_dl.evaluation.predictions_table import Predictions
from mi_dl.evaluation.scores import sample_sd
from mi_dl.targets.infarction import CASCADE, SITE
from mi_dl.targets.stages import JOINT, STAGE_NAMES, stage_name

# The words go by these two alone, since among eight metrics one would often differ by chance.
JUDGED_BY = {"kappa": "kappa", "auroc": "AUROC"}


@dataclass(frozen=True)
class Contrast:
    """`name` minus `against`, on the `count` cases that both scored."""

    stage: str
    name: str
    against: str
    count: int
    differences: Mapping[str, Mapping[str, Any]]

    def sign(self, metric: str) -> int | None:
        """0 where the two are not significantly different; None without an interval."""
        if (interval := self.differences[metric]["interval"]) is None:
            return None
        return int(interval[0] > 0) - int(interval[1] < 0)


def _question(run: Predictions, stage: str) -> object:
    """The kind and the classes of the stage's target; None if the run has none such."""
    wanted = stage_name(SITE) if stage == CASCADE else stage
    own = (target for target in run.targets if stage_name(target.name) == wanted)
    return next(((target.kind, target.classes) for target in own), None)


def stage_title(stage: str) -> str:
    """To start a sentence with. A user's name stays as it was written."""
    return stage.capitalize() if stage in (*STAGE_NAMES.values(), CASCADE, JOINT) else stage


def _patients_of(records: np.ndarray, runs: Sequence[Predictions]) -> np.ndarray:
    """A number for each of the sorted `records`. Two share one if any run gives them one patient.

    Runs may name the same patients differently, so their own names cannot pair anything.
    """
    links = []
    for run in runs:
        kept = np.isin(run.records, records)
        record = np.searchsorted(records, run.records[kept])
        _, first, patient = np.unique(run.patients[kept], return_index=True, return_inverse=True)
        links.append([record, record[first][patient]])
    ends = np.hstack(links)
    graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(records),) * 2)
    return connected_components(graph, directed=False)[1]


def contrast(
    stage: str,
    level: str,
    names: tuple[str, str],
    first: Sequence[Predictions],
    second: Sequence[Predictions],
) -> Contrast | None:
    """Each side holds the predictions of one run or of several. None if they share no case."""
    runs = [*first, *second]
    shared = set.intersection(*(set(run.records.tolist()) for run in runs))
    asked = {_question(run, stage) for run in runs}
    if not shared or len(asked) > 1 or None in asked:
        return None
    records = np.array(sorted(shared))
    patients = _patients_of(records, runs)
    cases = [run.cases(records, patients, stage, level) for run in runs]
    if not len(cases[0].actual):
        return None
    differences = paired_differences(cases[: len(first)], cases[len(first) :])
    return Contrast(stage, *names, len(cases[0].actual), differences)


def in_words(contrasts: Sequence[Contrast]) -> list[str]:
    """A sentence for each stage and each metric that is judged by."""
    phrases = {0: "{} not significantly different from", -1: "{} worse than", 1: "{} better than"}
    sentences = []
    for stage in dict.fromkeys(one.stage for one in contrasts):
        own = [one for one in contrasts if one.stage == stage]
        against = own[0].against
        for metric, shown in JUDGED_BY.items():
            parts = [
                f"{', '.join(names)} {phrase.format('are' if names[1:] else 'is')} {against}"
                for sign, phrase in phrases.items()
                if (names := [one.name for one in own if one.sign(metric) == sign])
            ]
            if parts:
                sentences.append(f"{stage_title(stage)}, by {shown}: {'; '.join(parts)}.")
    return sentences


def mean_and_sd(values: Sequence[float | None]) -> tuple[float | None, float | None]:
    defined = [value for value in values if value is not None]
    if len(defined) < len(values):
        return None, None
    return float(np.mean(defined)), sample_sd(defined)
