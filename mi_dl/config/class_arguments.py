"""`class_path` and `init_args`, from a file or a command line, as plain data. No import is made."""

import math
import re
from collections.abc import Callable, Mapping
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


def class_path(key: str, value: Any) -> ClassPath | None:
    """Take an import path, or a mapping of class_path and init_args."""
    if value is None:
        return None
    parts = value if isinstance(value, Mapping) else {"class_path": value}
    if not is_import_path(parts.get("class_path")) or parts.keys() - {"class_path", "init_args"}:
        raise UsageError(
            f"{key} takes an import path such as module.Class, or {{class_path: module.Class, "
            f"init_args: {{name: value}}}}, not {value!r}."
        )
    return ClassPath(parts["class_path"], init_args(f"{key}.init_args", parts.get("init_args")))


def class_paths(key: str, value: Any) -> tuple[ClassPath, ...]:
    """Take a list of those, or one."""
    items = value if isinstance(value, list | tuple) else [value]
    return tuple(filter(None, (class_path(key, item) for item in items)))


def _moved_into(key: str, values: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The values without those under `key`, and those by the rest of their names."""
    under = {k.removeprefix(f"{key}."): v for k, v in values.items() if k.startswith(f"{key}.")}
    return {k: v for k, v in values.items() if not k.startswith(f"{key}.")}, under


def gather_mapping(
    key: str, values: Mapping[str, Any], read: Callable[[str, Any], dict[str, Any]] = init_args
) -> dict[str, Any]:
    """Move each `KEY.NAME` into the mapping at `key`."""
    gathered, single = _moved_into(key, values)
    return gathered | ({key: read(key, values.get(key)) | single} if single else {})


def gather_class(key: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """Move `KEY.class_path` and `KEY.init_args`, whole or by name, into the value at `key`."""
    gathered, parts = _moved_into(key, gather_mapping(f"{key}.init_args", values))
    if not parts:
        return gathered
    if not (base := class_path(key, parts.pop("class_path", values.get(key)))):
        raise UsageError(f"{key} names no class. Add one, as --{key} module.Class does.")
    arguments = base.init_args | init_args(f"{key}.init_args", parts.pop("init_args", None))
    if parts:
        name = next(iter(parts))
        raise UsageError(f"Unknown setting '{key}.{name}'. Did you mean '{key}.init_args.{name}'?")
    return gathered | {key: {"class_path": base.class_path, "init_args": arguments}}
