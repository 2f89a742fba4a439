"""`mi-dl train` and `evaluate`."""

import sys
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mi_dl.about import NOTICE
from mi_dl.allocator import reuse_freed_memory
from mi_dl.cli.printing import DEFAULT_FOLDER, fresh_folder, show_log
from mi_dl.cli.result_tables import print_metrics
from mi_dl.config.loading import config_text, load_config, preset_names
from mi_dl.errors import UsageError
from mi_dl.inference.bundle import MODEL_IN_RUN
from mi_dl.reports.run_report import write_run_report
from mi_dl.runs.pipeline import train_run
from mi_dl.runs.reevaluation import evaluate_target
from mi_dl.training.run_folder import Run


def _finish(metrics: Mapping[str, Any], folder: Path) -> None:
    print_metrics(metrics)
    print(f"Report: {write_run_report(folder)}")


def train(arguments: Namespace) -> None:
    if arguments.config:
        config = load_config(arguments.config, arguments.settings)
    elif arguments.resume and arguments.out:
        config = Run.open(arguments.out, arguments.trust_code).config_with(arguments.settings)
    else:
        raise UsageError(f"Choose a --config: a YAML file or {', '.join(preset_names())}.")
    if arguments.print_config:
        print(config_text(config), end="")
        return
    show_log()
    reuse_freed_memory()
    if config.import_paths():
        sys.path.append(str(Path.cwd()))  # for what the user's code imports only once it runs
    out = arguments.out or DEFAULT_FOLDER / config.name
    if metrics := train_run(config, out, arguments.resume):
        if config.split.test_fraction:
            _finish(metrics, out)
        else:
            print("This run has no test set, so nothing was scored.")
            print(*(f"Warning: {text}" for text in metrics["warnings"]), NOTICE, sep="\n")
        print(f"Model: {out / MODEL_IN_RUN}")


def evaluate(arguments: Namespace) -> None:
    show_log()
    out = arguments.out or fresh_folder("evaluation")
    metrics = evaluate_target(
        arguments.target,
        arguments.settings,
        out,
        arguments.include_seen,
        arguments.frank,
        arguments.trust_code,
        arguments.fold,
    )
    if metrics:
        _finish(metrics, out)
