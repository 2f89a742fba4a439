"""`mi-dl export`. Only a run needs torch."""

from argparse import Namespace
from pathlib import Path

from mi_dl.cli.printing import show_log
from mi_dl.errors import UsageError
from mi_dl.export.copied_model import copy_model
from mi_dl.export.record_model import RecordInput
from mi_dl.inference.bundle import NETWORK_GRAPH, RECORD_GRAPH, Bundle, find_model


def export(arguments: Namespace) -> None:
    show_log()
    if arguments.frank and not arguments.fs:
        raise UsageError(f"--frank is about the input of {RECORD_GRAPH}. Add --fs.")
    record = arguments.fs and RecordInput(arguments.fs, arguments.frank == "measured")
    out, source = arguments.out, Path(arguments.source)
    if any((source / name).exists() for name in ("run.json", "config.yaml")):
        from mi_dl.export.model_folder import export_run
        from mi_dl.training.run_folder import Run

        run = Run.open(source, arguments.trust_code)
        difference = export_run(run, out, arguments.fold, arguments.overwrite, record)
        folds = run.fold_words(arguments.fold)
        print(f"{out}: {folds}, within {difference:.0e} of the trained model.")
    else:
        model = Bundle(find_model(arguments.source), arguments.trust_code)
        if arguments.fold not in (None, 1):
            raise UsageError(f"{source}: a model has no folds. Export its run with --fold.")
        copy_model(model, out, arguments.overwrite, record)
        print(f"{out}: {model.description.method}.")
    description = Bundle(out).description
    if (out / NETWORK_GRAPH).exists():
        print(f"{out / NETWORK_GRAPH}: the networks and calibration alone, for accelerators.")
    if record:
        print(
            f"{out / RECORD_GRAPH}: takes {', '.join(record.rows)} in mV at {record.fs:g} Hz, and "
            "agrees with predict on simulated ECGs."
        )
    elif description.input != "features" and not (out / RECORD_GRAPH).exists():
        print(f"Add --fs HZ for {RECORD_GRAPH}, which takes a raw ECG.")
    for warning in record.warnings(description) if record else description.warnings:
        print(f"Warning: {warning}")
