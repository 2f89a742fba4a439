"""`mi-dl download`."""

from argparse import Namespace

from mi_dl.cli.printing import show_log
from mi_dl.datasets.download import download as fetch
from mi_dl.progress import progress_bar

_CREDITS = {
    "ptb": "PTB: Bousseljot, Kreiseler and Schnabel 1995. Open Data Commons Attribution 1.0.",
    "ptb-xl": "PTB-XL: Wagner et al., Scientific Data 7:154, 2020. CC BY 4.0.",
    "challenge": "Challenge 2021: Reyna et al., Computing in Cardiology 2021. CC BY 4.0.",
}


def download(arguments: Namespace) -> None:
    show_log()
    with progress_bar(f"Downloading {arguments.data_set}", None) as update:
        count = fetch(
            arguments.data_set,
            arguments.folder,
            arguments.url,
            arguments.rate,
            lambda done, total: update(completed=done, total=total),
        )
    print(f"{arguments.folder}: all {count} files match their checksums.")
    print(
        _CREDITS[arguments.data_set],
        "From PhysioNet: Goldberger et al., Circulation 101(23), 2000.",
    )
