"""`mi-dl calibrate`."""

from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from mi_dl.about import NOTICE
from mi_dl.cli.printing import number, show_log, text_table
from mi_dl.config.loading import build_section
from mi_dl.datasets.loading import DataSettings
from mi_dl.evaluation.recalibration import FOLDS
from mi_dl.inference.bundle import Bundle, find_model
from mi_dl.runs.calibrating import calibrate_model
from mi_dl.runs.reevaluation import data_settings_in
from mi_dl.targets.infarction import MI


def _flat(figures: Mapping[str, Any]) -> dict[str, float | None]:
    own = {name: value for name, value in figures.items() if name != "operating_points"}
    points = figures.get("operating_points", {}).items()
    return own | {f"{point}: {name}": v for point, of in points for name, v in of.items()}


def _print_part(title: str, part: Mapping[str, Any], positive: str) -> None:
    before, after = _flat(part["before"]), _flat(part["after"])
    prevalence, assumed = part.get("prevalence"), part.get("assumed_prevalence")
    now = f" to a prevalence of {prevalence:.3g}" if prevalence else ""
    print(f"\n{title}, calibrated{now}" + (f", where it assumed {assumed:.3g}" if assumed else ""))
    rows = [[name.replace("_", " "), number(before[name]), number(after[name])] for name in before]
    print(text_table(["", "before", "after"], rows))
    if "patients" not in part:
        print("\nThe thresholds moved along, so sensitivity and specificity stay. Labelled records")
        print("(--data.root) would show whether the probabilities hold for your patients.")
    elif prevalence:
        positives, negatives = part["patients"].values()
        print(
            f"\nBy {FOLDS}-fold cross-validation over {positives} patients with {positive} and "
            f"{negatives} without, with their {part['records']} records weighted to that "
            "prevalence."
        )
    else:
        print(f"\nBy {FOLDS}-fold cross-validation over the patients of {part['records']} records.")


def _print_report(report: Mapping[str, Any]) -> None:
    for name, own in report["targets"].items():
        if name == MI.name:
            _print_part(report["model"], own, "MI")
            continue
        for label, part in own.get("classes", {name: own}).items():
            subject = name if part is own else f"{label} in {name}"
            _print_part(f"{subject} of {report['model']}", part, label)


def calibrate(arguments: Namespace) -> None:
    show_log()
    settings = data_settings_in(arguments.settings, "calibrate")
    report = calibrate_model(
        Bundle(find_model(arguments.source), arguments.trust_code),
        arguments.out,
        build_section("data", DataSettings, settings) if settings else None,
        arguments.prevalence,
        arguments.assumed_prevalence,
        arguments.overwrite,
        arguments.target or (),
    )
    _print_report(report)
    warnings = Bundle(arguments.out).description.warnings
    print(*(f"Warning: {text}" for text in warnings), NOTICE, f"Model: {arguments.out}", sep="\n")
