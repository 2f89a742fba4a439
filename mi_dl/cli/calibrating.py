"""`mi-dl calibrate`."""

from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from mi_dl.about import NOTICE
from mi_dl.cli.printing import number, show_log, text_table
from mi_dl.config.loading import build_section
from mi_dl.datasets.loading import DataSettings
from mi_dl.errors import UsageError
from mi_dl.evaluation.recalibration import FOLDS
from mi_dl.inference.bundle import Bundle, find_model
from mi_dl.runs.calibrating import calibrate_model
from mi_dl.runs.reevaluation import DATA_KEYS


def _flat(figures: Mapping[str, Any]) -> dict[str, float | None]:
    own = {name: value for name, value in figures.items() if name != "operating_points"}
    points = figures["operating_points"].items()
    return own | {f"{point}: {name}": v for point, of in points for name, v in of.items()}


def _print_report(report: Mapping[str, Any]) -> None:
    before, after = _flat(report["before"]), _flat(report["after"])
    assumed = report["assumed_prevalence"]
    was = f", where it assumed {assumed:.3g}" if assumed else ""
    print(f"\n{report['model']}, calibrated to a prevalence of {report['prevalence']:.3g}{was}")
    rows = [[name.replace("_", " "), number(before[name]), number(after[name])] for name in before]
    print(text_table(["", "before", "after"], rows))
    if patients := report.get("patients"):
        print(
            f"\nBy {FOLDS}-fold cross-validation over {patients['mi']} patients with MI and "
            f"{patients['controls']} without, with their {report['records']} records weighted to "
            "that prevalence."
        )
    else:
        print("\nThe thresholds moved along, so sensitivity and specificity stay. Labelled records")
        print("(--data.root) would show whether the probabilities hold for your patients.")


def calibrate(arguments: Namespace) -> None:
    show_log()
    settings = arguments.settings
    if foreign := [key for key in settings if key not in DATA_KEYS]:
        raise UsageError(
            f"calibrate has no option --{foreign[0]}. It takes --{', --'.join(DATA_KEYS)}."
        )
    report = calibrate_model(
        Bundle(find_model(arguments.source)),
        arguments.out,
        build_section("data", DataSettings, settings) if settings else None,
        arguments.prevalence,
        arguments.assumed_prevalence,
        arguments.overwrite,
    )
    _print_report(report)
    warnings = Bundle(arguments.out).description.warnings
    print(*(f"Warning: {text}" for text in warnings), NOTICE, f"Model: {arguments.out}", sep="\n")
