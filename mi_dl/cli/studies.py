"""`mi-dl features` and `sweep`."""

from argparse import Namespace

from mi_dl.cli.printing import number, show_log, text_table
from mi_dl.config.loading import as_list, load_config
from mi_dl.errors import UsageError
from mi_dl.records.leads import STANDARD_LEADS
from mi_dl.runs.feature_table import write_feature_table
from mi_dl.runs.sweep import sweep as run_sweep


def features(arguments: Namespace) -> None:
    show_log()
    count = write_feature_table(load_config(arguments.config, arguments.settings), arguments.out)
    print(f"{arguments.out}: {count} beats.")


def sweep(arguments: Namespace) -> None:
    show_log()
    counts = as_list(arguments.keep or "")
    if not all(count.isdecimal() for count in counts):
        raise UsageError(f"--keep takes numbers such as 5,10,20-25, not '{arguments.keep}'.")
    config = load_config(
        arguments.config, {"preprocess.leads": list(STANDARD_LEADS)} | arguments.settings
    )
    result = run_sweep(config, [int(count) for count in counts], arguments.out)
    rows = [
        [p.stage, p.lead, str(p.features), number(p.validation_accuracy), number(p.test_accuracy)]
        for p in result.best_by_lead()
    ]
    print("\nThe best number of features for each lead, chosen on the validation beats")
    print(text_table(["stage", "lead", "features", "validation accuracy", "test accuracy"], rows))
    print(*(f"Warning: {w}" for w in result.warnings), f"All points: {arguments.out}", sep="\n")
