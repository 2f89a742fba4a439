"""What is different in a Jupyter notebook. IPython is never imported unless it is running."""

import sys
from importlib import import_module


def in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


def picture_of(value: object, kind: str) -> str | None:
    """HTML for `_repr_html_`.

    The notebook is the caller here, and asks the object itself. So the reports, which lie above
    every object that they draw, are looked up by name.
    """
    return getattr(import_module("mi_dl.reports.pictures"), f"{kind}_picture")(value)
