"""`mi-dl features` and `sweep`."""

from argparse import Namespace
from pathlib import Path

from mi_dl.cli.printing import number, show_log, text_table
from mi_dl.config.loading import as_list, load_config
from mi_dl.errors import UsageError
from mi_dl.records.leads import STANDARD_LEADS
from mi_dl.reports.feature_figures import write_box_plots, write_sweep_chart
from mi_dl.reports.figure_files import file_stem
from mi_dl.runs.feature_table import FeatureTable
from mi_dl.runs.sweep import sweep as run_sweep

_FEATURES_SHOWN = 5
_KEEP_SETTINGS = {"selection.detection_keep", "selection.localization_keep"}


def _write_statistics(table: FeatureTable, out: Path) -> None:
    statistics, names = table.statistics(), table.config.feature_names()
    table.write_statistics(statistics, out / "statistics.csv")
    for one in statistics:
        write_box_plots(out / f"{file_stem(one.name)}_box_plots.svg", one, names, table.warnings)
        sizes = ", ".join(f"{label} {len(group)}" for label, group in one.groups.items())
        rows = [
            [names[at], f"{one.statistic[at]:.2f}", f"{one.p[at]:.2g}", f"{one.adjusted[at]:.2g}"]
            for at in one.order[:_FEATURES_SHOWN]
        ]
        print(f"\n{one.name}: the features that differ most, by {table.unit} ({sizes})")
        print(text_table(["feature", one.test, "p", "adjusted p"], rows))
    warnings = (f"Warning: {text}" for text in table.warnings)
    print("", *warnings, f"Statistics and box plots: {out}", sep="\n")


def features(arguments: Namespace) -> None:
    show_log()
    table = FeatureTable.of(load_config(arguments.config, arguments.settings))
    table.write(arguments.out)
    print(f"{arguments.out}: {len(table.rows.records)} beats.")
    if arguments.statistics:
        _write_statistics(table, arguments.statistics)


def sweep(arguments: Namespace) -> None:
    show_log()
    counts = as_list(arguments.keep or "")
    if not all(count.isdecimal() for count in counts):
        raise UsageError(f"--keep takes numbers such as 5,10,20-25, not '{arguments.keep}'.")
    if keys := sorted(arguments.settings.keys() & _KEEP_SETTINGS):
        raise UsageError(
            f"A sweep varies the number of features. Use --keep in place of --{keys[0]}."
        )
    if arguments.settings.get("selection.ranking") == "none":
        raise UsageError("A sweep adds features by rank. Choose another --selection.ranking.")
    config = load_config(
        arguments.config, {"preprocess.leads": list(STANDARD_LEADS)} | arguments.settings
    )
    result = run_sweep(config, [int(count) for count in counts], arguments.out)
    chart = arguments.out.with_name(f"{arguments.out.stem}_chart.svg")
    write_sweep_chart(chart, result)
    rows = [
        [p.stage, p.lead, str(p.features), number(p.validation_accuracy)]
        + [number(one) for one in (p.test_accuracy, p.test_sensitivity, p.test_specificity)]
        for p in result.best_by_lead()
    ]
    header = ["stage", "lead", "features", "validation accuracy", "test accuracy"]
    print("\nThe best number of features for each lead, chosen on the validation beats")
    print(text_table([*header, "test sensitivity", "test specificity"], rows))
    warnings = (f"Warning: {text}" for text in result.warnings)
    print(*warnings, f"All points: {arguments.out}", f"Chart: {chart}", sep="\n")
