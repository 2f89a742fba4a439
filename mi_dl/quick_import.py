"""Import a command's code without the garbage collector, which takes a third of torch's import."""

import gc
import sys
from importlib import import_module
from types import ModuleType


def import_quickly(name: str) -> ModuleType:
    """Imports make many objects and no garbage, so looking for it only slows a cold start.

    Those objects stay for good, so later searches leave them out too.
    """
    if name in sys.modules:
        return sys.modules[name]
    was_on = gc.isenabled()
    gc.disable()
    try:
        return import_module(name)
    finally:
        gc.freeze()
        if was_on:
            gc.enable()
