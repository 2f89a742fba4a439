"""The results of a run, and paired differences, for the terminal."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mi_dl.about import NOTICE
from mi_dl.cli.printing import number, text_table, with_interval
from mi_dl.evaluation.contrasts import Contrast, in_words
from mi_dl.evaluation.summary import HEADLINE_METRICS
from mi_dl.runs.results import starting_contrasts

_SUMMARY_COLUMNS = ("accuracy", "sensitivity", "specificity", "kappa", "auroc")
_BY_HOSPITAL = ("sensitivity", "specificity", "auroc")

Table = Callable[[Sequence[str], Sequence[Sequence[str]]], str]


def _signed(paired: Mapping[str, Any]) -> str:
    if paired["difference"] is None:
        return "-"
    interval = paired["interval"]
    return f"{paired['difference']:+.3f}" + (
        f" ({interval[0]:+.3f}, {interval[1]:+.3f})" if interval else ""
    )


def paired_parts(title: str, contrasts: Sequence[Contrast], table: Table) -> list[str]:
    """A metric to a line, since eight intervals side by side fit no terminal."""
    parts = []
    for stage in dict.fromkeys(one.stage for one in contrasts):
        own = [one for one in contrasts if one.stage == stage]
        rows = [
            [name, *(_signed(one.differences[name]) for one in own)] for name in HEADLINE_METRICS
        ]
        rows.append(["n", *(str(one.count) for one in own)])
        parts.append(f"{stage.capitalize()}: {title} minus {own[0].against}")
        parts += [table(["", *(one.name for one in own)], rows), "\n".join(in_words(own))]
    return list(filter(None, parts))


def print_metrics(metrics: Mapping[str, Any]) -> None:
    rows, folds = [], []
    for stage in ("detection", "localization", "cascade"):
        for level, values in metrics[stage].items():
            if not values["count"]:
                continue
            cells = [with_interval(values, "accuracy")]
            cells += [number(values[name]) for name in _SUMMARY_COLUMNS[1:]]
            rows.append([stage, level, str(values["count"]), *cells])
            if "folds" in metrics:
                spreads = [metrics["folds"][stage][level][name] for name in _SUMMARY_COLUMNS]
                folds.append(
                    [stage, level, *(f"{number(s['mean'])} +/- {number(s['sd'])}" for s in spreads)]
                )
    print(f"\n{metrics['method']}, split by {metrics['split']}: {metrics['protocol']}")
    print(text_table(["stage", "level", "n", "accuracy (95%)", *_SUMMARY_COLUMNS[1:]], rows))
    if folds:
        print("\nMean and SD over the folds")
        print(text_table(["stage", "level", *_SUMMARY_COLUMNS], folds))
    if hospitals := metrics["subgroups"].get("hospital"):
        rows = [
            [name, str(own["count"]), *(with_interval(own, c) for c in _BY_HOSPITAL)]
            for name, own in hospitals.items()
        ]
        print("\nDetection by hospital")
        print(text_table(["hospital", "records", *_BY_HOSPITAL], rows))
    for part in paired_parts("this run", starting_contrasts(metrics), text_table):
        print(f"\n{part}")
    print("", *metrics["notes"], *(f"Warning: {w}" for w in metrics["warnings"]), NOTICE, sep="\n")
