"""The results of a run, and paired differences, for the terminal."""

from collections.abc import Mapping, Sequence
from typing import Any

from mi_dl.about import NOTICE
from mi_dl.cli.printing import Form, number, signed, text_table, with_interval
from mi_dl.evaluation.contrasts import JUDGED_BY, Contrast, in_words, stage_title
from mi_dl.evaluation.metrics import HEADLINE_METRICS
from mi_dl.evaluation.summary import stages_in
from mi_dl.runs.results import starting_contrasts
from mi_dl.targets.stages import stage_name

_SUMMARY_COLUMNS = ("accuracy", "sensitivity", "specificity", "kappa", "auroc")
_BY_GROUP = ("sensitivity", "specificity", "auroc")


def paired_parts(title: str, contrasts: Sequence[Contrast], form: Form) -> list[str]:
    """A metric to a line, since eight intervals side by side fit no terminal."""
    parts = []
    for stage in dict.fromkeys(one.stage for one in contrasts):
        own = [one for one in contrasts if one.stage == stage]
        rows = [
            [name, *(signed(**one.differences[name]) for one in own)] for name in HEADLINE_METRICS
        ]
        rows.append(["n", *(str(one.count) for one in own)])
        parts.append(form.text(f"{stage_title(stage)}: {title} minus {own[0].against}"))
        parts.append(form.table(["", *(one.name for one in own)], rows))
        parts.append("\n".join(map(form.text, in_words(own))))
    return list(filter(None, parts))


def _print_against_start(contrasts: Sequence[Contrast]) -> None:
    rows = [
        [one.stage, str(one.count), *(signed(**one.differences[name]) for name in JUDGED_BY)]
        for one in contrasts
    ]
    print(f"\nThis run minus {contrasts[0].against}, by record, with 95% intervals")
    print(text_table(["stage", "n", *JUDGED_BY], rows), *in_words(contrasts), sep="\n")


def _print_subgroups(column: str, groups: Mapping[str, Any]) -> None:
    for name in next(iter(groups.values()))["targets"] if groups else ():
        each = {group: own["targets"][name] for group, own in groups.items()}
        rows = [
            [group, str(own["count"]), *(with_interval(own, metric) for metric in _BY_GROUP)]
            for group, own in each.items()
            if own["count"]
        ]
        if rows:
            print(f"\n{stage_title(stage_name(name))} by {column}")
            print(text_table([column, "records", *_BY_GROUP], rows))


def _print_classes(name: str, metrics: Mapping[str, Any]) -> None:
    rows = [
        [label, str(own["count"]), *(with_interval(own, metric) for metric in _BY_GROUP)]
        for label, own in metrics["per_class"].items()
    ]
    print(f"\n{name} by class, of which the table above has the means")
    print(text_table(["class", "records", *_BY_GROUP], rows))


def print_metrics(metrics: Mapping[str, Any]) -> None:
    rows, folds = [], []
    for stage, levels in stages_in(metrics).items():
        for level, values in levels.items():
            # With one median beat a record, or one record a patient, two levels are the same.
            repeats = level != "record" and values["count"] == levels["record"]["count"]
            if repeats or not values["count"]:
                continue
            cells = [with_interval(values, "accuracy")]
            cells += [number(values[name]) for name in _SUMMARY_COLUMNS[1:]]
            rows.append([stage, level, str(values["count"]), *cells])
            if "folds" in metrics:
                spreads = [
                    stages_in(metrics["folds"])[stage][level][name] for name in _SUMMARY_COLUMNS
                ]
                folds.append(
                    [stage, level, *(f"{number(s['mean'])} +/- {number(s['sd'])}" for s in spreads)]
                )
    print(f"\n{metrics['method']}, split by {metrics['split']}: {metrics['protocol']}")
    print(text_table(["stage", "level", "n", "accuracy (95%)", *_SUMMARY_COLUMNS[1:]], rows))
    for name, own in metrics["target_definitions"].items():
        if own["kind"] == "multilabel" and metrics["targets"][name]["record"]["count"]:
            _print_classes(name, metrics["targets"][name]["record"])
    if folds:
        print("\nMean and SD over the folds")
        print(text_table(["stage", "level", *_SUMMARY_COLUMNS], folds))
    for column in dict.fromkeys(["hospital", *metrics["data"]["subgroups"]]):
        _print_subgroups(column, metrics["subgroups"].get(column, {}))
    if contrasts := starting_contrasts(metrics):
        _print_against_start(contrasts)
    print("", *metrics["notes"], *(f"Warning: {w}" for w in metrics["warnings"]), NOTICE, sep="\n")
