"""`mi-dl figures`."""

from argparse import Namespace

from mi_dl.reports.run_figures import write_run_figures


def figures(arguments: Namespace) -> None:
    for path in write_run_figures(arguments.runs, arguments.out, arguments.format):
        print(path)
