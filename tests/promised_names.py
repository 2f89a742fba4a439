"""Read promised_interface.txt."""

import inspect
import pkgutil
from pathlib import Path


def _parse(line):
    name, bracket, arguments = line.partition("(")
    if not bracket:
        return name, None
    return name, inspect.signature(eval(f"lambda {arguments.removesuffix(')')}: None"))


_LINES = Path(__file__).with_name("promised_interface.txt").read_text().splitlines()
# Each name under mi_dl, with its promised signature or None.
PROMISED = dict(_parse(line) for line in _LINES if line and not line.startswith("#"))


def find(name):
    return pkgutil.resolve_name(f"mi_dl.{name}".removesuffix("."))


def owner_of(name):
    """The module or class that holds the name."""
    return find(name.rpartition(".")[0])


def arguments_of(name):
    """The parameters that the code has today, without `self`."""
    parameters = inspect.signature(find(name)).parameters
    return {key: parameter for key, parameter in parameters.items() if key != "self"}
