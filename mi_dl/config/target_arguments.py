"""`targets` and `data.columns`, whose keys are the user's own, from a file or a command line."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from numbers import Real
from typing import Any

from mi_dl.errors import UsageError, did_you_mean
from mi_dl.targets.settings import DEFAULT_TARGETS, Targets, TargetSettings

KEY = "targets"
_FIELDS = [field.name for field in fields(TargetSettings)]
Plain = dict[str, dict[str, Any]]


def _text(key: str, value: Any) -> str:
    if isinstance(value, Mapping | list | tuple) or value is None:
        raise UsageError(f"{key} must be a name, not {value!r}.")
    return str(value).lower() if isinstance(value, bool) else str(value).strip()


def _texts(key: str, value: Any) -> tuple[str, ...]:
    """Take a list, or `A,B`."""
    if isinstance(value, str):
        value = [part.strip("'\" ") for part in value.strip("[] ").split(",")]
    items = value.tolist() if hasattr(value, "tolist") else value
    return tuple(_text(key, one) for one in (items if isinstance(items, list | tuple) else [items]))


def _listed(value: Any, before: Plain) -> Plain:
    """Names alone keep what an earlier file has said of them."""
    if not isinstance(value, Mapping):
        names = _texts(KEY, value)
        if len(set(names)) < len(names):
            raise UsageError(f"{KEY} must name each once, not {', '.join(names)}.")
        return {name: before.get(name, {}) for name in names}
    for name, own in value.items():
        if not isinstance(own, Mapping | None):
            raise UsageError(f"{KEY}.{name} must hold settings such as {{column: {own}}}.")
    return {_text(KEY, name): dict(own or {}) for name, own in value.items()}


def lay_targets_over(values: Mapping[str, Any], layer: Mapping[str, Any]) -> dict[str, Any]:
    """`layer` with its `targets` and each `targets.NAME.FIELD` as one value."""
    own = {key: value for key, value in layer.items() if key.partition(".")[0] == KEY}
    if not own:
        return dict(layer)
    targets = values.get(KEY, {name: {} for name in DEFAULT_TARGETS})
    targets = _listed(own[KEY], targets) if KEY in own else dict(targets)
    for key in own.keys() - {KEY}:
        _, name, *field = key.split(".", 2)
        if name not in targets:
            raise UsageError(
                f"{key} is about {name}, which is not among the targets ({', '.join(targets)}). "
                f"Name each with --target {name}, or list them in the setting {KEY}."
            )
        given = {field[0]: own[key]} if field else _listed({name: own[key]}, {})[name]
        targets[name] = targets[name] | given
    return {key: value for key, value in layer.items() if key not in own} | {KEY: targets}


def _field(key: str, field: str, value: Any) -> Any:
    if field not in _FIELDS:
        raise UsageError(f"Unknown setting '{key}'. {did_you_mean(field, _FIELDS)}")
    if value is None or (isinstance(value, str) and value == "null"):
        return None
    if field == "auxiliary":
        try:
            if isinstance(value, Real | str) and not isinstance(value, bool):
                return float(value)
        except ValueError:
            pass
        raise UsageError(f"{key} must be the weight of its loss, such as 0.5, not {value!r}.")
    is_list = isinstance(value, list | tuple) or "," in str(value)
    return (
        _texts(key, value)
        if field == "classes" or (field == "column" and is_list)
        else _text(key, value)
    )


def target_settings(plain: Plain | None) -> Targets:
    if plain is None:
        return DEFAULT_TARGETS
    return {
        name: TargetSettings(**{f: _field(f"{KEY}.{name}.{f}", f, v) for f, v in own.items()})
        for name, own in plain.items()
    }


def plain_targets(targets: Targets) -> Plain:
    """The inverse of `target_settings`."""
    return {
        name: {
            field: list(value) if isinstance(value, tuple) else value
            for field, value in asdict(own).items()
            if value is not None
        }
        for name, own in targets.items()
    }


def column_names(key: str, value: Any) -> dict[str, str | None]:
    if not isinstance(value, Mapping | None):
        raise UsageError(
            f"{key} takes a heading for each, as in --{key}.file COLUMN, not {value!r}."
        )
    return {
        str(role): None if heading in (None, "null") else _text(f"{key}.{role}", heading)
        for role, heading in (value or {}).items()
    }
