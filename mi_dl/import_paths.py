"""Code named by an import path. Importing runs it, so callers decide whom to trust first."""

import re
import sys
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

from mi_dl.errors import UsageError

Instance = TypeVar("Instance")


def is_import_path(text: object) -> bool:
    return isinstance(text, str) and bool(re.fullmatch(r"[^\W\d]\w*(\.[^\W\d]\w*)+", text))


def import_path_of(found: Any) -> str:
    """A run stores only the path, so the class or function must be found again by it."""
    module, name = found.__module__, found.__qualname__
    if getattr(sys.modules.get(module), name, None) is not found:
        raise UsageError(
            f"{name} cannot be imported again by its name. Define it at the top "
            "level of a module or a notebook."
        )
    # scikit-learn's private modules change between releases, and ours are no interface.
    if module.startswith(("sklearn.", "mi_dl.transforms.")):
        public = ".".join(module.split(".")[:2])
        module = public if getattr(sys.modules[public], name, None) is found else module
    return f"{module}.{name}"


def imported(path: str) -> object:
    module, _, name = path.rpartition(".")
    # An installed command, unlike `python`, does not look in the working folder. It goes last,
    # so that no file there can stand in for a library.
    added = [here] if (here := str(Path.cwd())) not in sys.path else []
    sys.path += added
    try:
        return getattr(import_module(module), name)
    except Exception as error:  # the module is the user's and may raise anything
        raise UsageError(
            f"Cannot import {path} ({error!r}). Write it as module.name, and run from the folder "
            "that holds the module, or install it."
        ) from error
    finally:
        for folder in added:
            sys.path.remove(folder)


@dataclass(frozen=True)
class ClassPath:
    """A class and its arguments, which are plain data."""

    class_path: str
    init_args: dict[str, Any] = field(default_factory=dict)

    def build(self, base: type[Instance], *arguments: Any) -> Instance:
        """Call the class, unless it is no subclass of `base`."""
        found = imported(self.class_path)
        if not (isinstance(found, type) and issubclass(found, base)):
            raise UsageError(
                f"{self.class_path} is not a subclass of {base.__module__}.{base.__name__}, so it "
                "was not called. Name a class that is."
            )
        try:
            return found(*arguments, **self.init_args)
        except Exception as error:  # the class is the user's and may raise anything
            words = [repr(one) if isinstance(one, int | tuple) else "..." for one in arguments]
            words += [f"{name}={value!r}" for name, value in self.init_args.items()]
            raise UsageError(
                f"{self.class_path}({', '.join(words)}) failed with {error!r}. Check its init_args."
            ) from error
