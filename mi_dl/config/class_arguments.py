"""`class_path` and `init_args`, from a file or a command line, as plain data. No import is made."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mi_dl.errors import UsageError
from mi_dl.import_paths import ClassPath, is_import_path

_EXPONENT = re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+")


def _plain(key: str, value: Any) -> Any:
    """The value as config.yaml and model.json will give it back."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): _plain(f"{key}.{name}", item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(key, item) for item in value]
    if isinstance(value, str | Path):
        if not _EXPONENT.fullmatch(str(value)):
            return str(value)
        value = float(str(value))  # YAML takes 1e-3 for text
    if value is None or (isinstance(value, int | float) and math.isfinite(value)):
        return value
    raise UsageError(f"{key} must be a finite number, text, a list or a mapping, not {value!r}.")


def init_args(key: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping | None):
        raise UsageError(f"{key} must map names to values, as {{width: 4}} does, not {value!r}.")
    return _plain(key, value or {})


def class_paths(key: str, value: Any) -> tuple[ClassPath, ...]:
    """Take a list or one item, each an import path or a mapping of class_path and init_args."""
    items = value if isinstance(value, list | tuple) else [] if value is None else [value]
    result = []
    for item in items:
        parts = item if isinstance(item, Mapping) else {"class_path": item}
        if not is_import_path(parts.get("class_path")) or parts.keys() - {
            "class_path",
            "init_args",
        }:
            raise UsageError(
                f"{key} must list items such as {{class_path: module.Class, init_args: {{name: "
                f"value}}}}, not {item!r}."
            )
        arguments = init_args(f"{key}.init_args", parts.get("init_args"))
        result.append(ClassPath(parts["class_path"], arguments))
    return tuple(result)
