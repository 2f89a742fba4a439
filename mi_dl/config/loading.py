"""Presets, YAML files and dotted overrides, into a checked Config."""

import logging
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import jsonargparse
import yaml

from mi_dl.config.class_arguments import (
    class_path,
    class_paths,
    gather_class,
    gather_mapping,
    init_args,
)
from mi_dl.config.settings import Config
from mi_dl.config.target_arguments import column_names, lay_targets_over, target_settings
from mi_dl.config.usual_names import usual_setting
from mi_dl.config.yaml_files import StrictLoader, read_yaml, without_version
from mi_dl.errors import UsageError, did_you_mean
from mi_dl.features.registry import representation_class, with_functions
from mi_dl.import_paths import import_path_of, is_import_path
from mi_dl.models.registry import model_class
from mi_dl.targets.infarction import AUXILIARY_WEIGHTS

FORMAT_VERSION = 4
_PACKAGE = Path(__file__).parent.parent
# A wheel carries the presets inside the package; a checkout has them beside it.
PRESETS = next(p for p in (_PACKAGE / "presets", _PACKAGE.parent / "configs") if p.is_dir())
_CHOSEN_BY_NAME: dict[str, Callable[[Any], Any]] = {
    "features": representation_class,
    "model": lambda name: model_class(str(name)),
}
_TOP_LEVEL = ("name", "stages", "targets", "transforms")
_TEXT_KEYS = (
    *("name", "data.root", "data.cache", "data.file_pattern"),
    *("trainer.init_from", "model.weights", "model.weights_into"),
)
_COLUMNS = "data.columns"
_INIT_ARGS = "model.init_args"
# Among the given settings, the weights of a preset that the chosen model has no head for.
_TURNED_OFF = "turned off"
# Likewise, whether a later layer has set the strips' rate, and left an earlier one's low-pass.
_RATE_CHANGED_ALONE = "rate changed alone"
_LOWPASS, _STRIP_FS = "preprocess.lowpass_hz", "preprocess.strip_fs"
_ONE_CLASS = ("trainer.optimizer", "trainer.scheduler", "trainer.loss")
_CLASS_ARGUMENTS: dict[str, Any] = {
    _INIT_ARGS: init_args,
    **dict.fromkeys(_ONE_CLASS, class_path),
    **dict.fromkeys(("trainer.callbacks", "trainer.loggers"), class_paths),
    **dict.fromkeys(("transforms", "augment.transforms"), class_paths),
}
_SIDE_TASKS = tuple(f"trainer.{name}" for name in AUXILIARY_WEIGHTS)

Section = TypeVar("Section")
# A preset or a YAML file, or several, each of which overrides those before it.
ConfigSource = str | Path | Sequence[str | Path]

logger = logging.getLogger(__name__)


def preset_names() -> list[str]:
    return sorted(path.stem for path in PRESETS.glob("*.yaml"))


def flatten(document: Mapping[Any, Any]) -> dict[str, Any]:
    """{"a": {"b": 1}} -> {"a.b": 1}. `targets` stays whole, as it replaces an earlier list."""
    flat: dict[str, Any] = {}
    for section, content in document.items():
        nested = isinstance(content, dict) and "." not in str(section) and section != "targets"
        items = {f"{section}.{k}": v for k, v in content.items()} if nested else {section: content}
        for key, value in items.items():
            if str(key) in flat:
                raise UsageError(f"'{key}' is given twice. Keep one.")
            flat[str(key)] = value
    return flat


def _read_config(path: Path) -> dict[str, Any]:
    document = read_yaml(path)
    if not isinstance(document, dict):
        raise UsageError("not a config. It must hold keys such as `model:` and `features:`.")
    return flatten(without_version(path, document, FORMAT_VERSION))


def _find(source: str | Path) -> Path:
    if Path(source).is_file():
        return Path(source)
    if str(source) in preset_names():
        return PRESETS / f"{source}.yaml"
    raise UsageError(
        f"{source}: neither a preset nor a file. {did_you_mean(str(source), preset_names())}"
    )


def _section_classes(values: Mapping[str, Any]) -> dict[str, Any]:
    classes = {key: hint for key, hint in get_type_hints(Config).items() if key not in _TOP_LEVEL}
    for section, find_class in _CHOSEN_BY_NAME.items():
        if f"{section}.name" not in values:
            near = [key for key in values if key.partition(".")[0] not in (*classes, *_TOP_LEVEL)]
            hint = f" Is '{near[0]}' misspelt?" if near else ""
            raise UsageError(f"{section}.name is missing.{hint} Start from a preset's file.")
        classes[section] = find_class(values[f"{section}.name"])
    return classes


def as_list(text: str) -> list[str]:
    """Accept `I,II`, `[1, 2]` and `1-7` for a list."""
    items: list[str] = []
    for item in filter(None, (part.strip("'\" ") for part in text.strip("[]() ").split(","))):
        span = re.fullmatch(r"(\d{1,4})-(\d{1,4})", item)
        items += map(str, range(int(span[1]), int(span[2]) + 1)) if span else [item]
    return items


@cache
def _parser_of(hint: Any) -> jsonargparse.ArgumentParser:
    parser = jsonargparse.ArgumentParser(exit_on_error=False)
    parser.add_argument("--value", type=hint)
    return parser


def _typed(key: str, hint: Any, value: Any) -> Any:
    if key in _CLASS_ARGUMENTS:
        return _CLASS_ARGUMENTS[key](key, value)
    if key == _COLUMNS:
        return column_names(key, value)
    if key in _TEXT_KEYS and isinstance(value, str | int | Path):
        return str(value)
    if key == "data.root" and value is not None:
        # Text is never split into a list here, as a path may hold a comma.
        if isinstance(value, list | tuple) and all(isinstance(v, str | int | Path) for v in value):
            return tuple(map(str, value))
        raise UsageError(f"{key} must be a path or a list of paths, not {value!r}.")
    if any(get_origin(option) is tuple for option in (hint, *get_args(hint))):
        if isinstance(value, str | int) and value != "null":
            value = as_list(str(value))
        elif isinstance(value, list) and len(value) == 1 and isinstance(value[0], str):
            value = as_list(value[0])
    try:
        parsed = _parser_of(hint).parse_object({"value": value}).value
    except (jsonargparse.ArgumentError, TypeError, ValueError):
        parsed = ...
    if parsed is ... or (parsed is None and type(None) not in get_args(hint)):
        expected = re.sub(r"typing\.|<class '|'>", "", str(hint)).replace("Literal", "one of ")
        raise UsageError(f"{key} must be {expected}, not {value!r}.")
    return parsed


def _keys(section: str, settings: Any) -> dict[str, Any]:
    """Each dotted key of a section, with its type."""
    hints = get_type_hints(settings)
    return {f"{section}.{field.name}": hints[field.name] for field in fields(settings)}


def _check_known(keys: Iterable[str], known: Collection[str]) -> None:
    for key in keys:
        if key not in known:
            same_ending = [name for name in known if name.endswith("." + key.rpartition(".")[2])]
            usual = [name for name in known if name == usual_setting(key)]
            meant = usual + same_ending
            hint = f"Did you mean '{meant[0]}'?" if meant else did_you_mean(key, known)
            raise UsageError(f"Unknown setting '{key}'. {hint}")


def build_section(section: str, settings: type[Section], values: Mapping[str, Any]) -> Section:
    """Make one section's dataclass from dotted keys, converting text to the right types."""
    hints, values = _keys(section, settings), gather_mapping(_COLUMNS, values, column_names)
    _check_known(values, hints)
    return settings(**{k.partition(".")[2]: _typed(k, hints[k], v) for k, v in values.items()})


def _gathered(values: Mapping[str, Any]) -> dict[str, Any]:
    """With each class's arguments, and the table's columns, in one value."""
    gathered = gather_mapping(_COLUMNS, gather_mapping(_INIT_ARGS, values), column_names)
    for key in _ONE_CLASS:
        gathered = gather_class(key, gathered)
    return gathered


def _build(values: dict[str, Any]) -> Config:
    classes = _section_classes(values)
    # A section with nothing under it reads as null.
    values = {k: v for k, v in values.items() if not (k in classes and v is None)}
    keys = {section: _keys(section, settings) for section, settings in classes.items()}
    names = [f"{section}.name" for section in _CHOSEN_BY_NAME]
    _check_known(values, [*_TOP_LEVEL, *names, *(key for own in keys.values() for key in own)])
    hints = get_type_hints(Config)
    top = {key: _typed(key, hints[key], values[key]) for key in ("name", "stages")}
    top["targets"] = target_settings(values.get("targets"))
    top["transforms"] = class_paths("transforms", values.get("transforms"))
    sections = {
        section: build_section(
            section, settings, {k: values[k] for k in keys[section] & values.keys()}
        )
        for section, settings in classes.items()
    }
    sections["features"] = with_functions(sections["features"], values["features.name"])
    return Config(**top, **sections)


def _as_given(key: str, value: Any) -> Any:
    """A class's arguments have no declared types, so on the command line they are YAML.

    From Python, a value may also be one of NumPy's, or a class or function in place of its path.
    """
    if isinstance(value, type | FunctionType):
        return import_path_of(value)
    if isinstance(value, list | tuple) and not key.startswith(_INIT_ARGS):
        return _items_as_given(key, value)
    if hasattr(value, "tolist"):
        return value.tolist()
    if not (isinstance(value, str) and key.startswith(tuple(_CLASS_ARGUMENTS))):
        return value
    try:
        return yaml.load(value, StrictLoader)
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise UsageError(f"{key} must be valid YAML, not {value!r}.") from error


def _items_as_given(key: str, items: Sequence[Any]) -> list[Any]:
    def named(item: Any) -> Any:
        if isinstance(item, Mapping) and isinstance(item.get("class_path"), type):
            return {**item, "class_path": import_path_of(item["class_path"])}
        return import_path_of(item) if isinstance(item, type | FunctionType) else item

    return [named(item) for item in items]


def _kept_settings(values: dict[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Another model or representation keeps only those of the file's settings that it has."""
    dropped: set[str] = set()
    for section, find_class in _CHOSEN_BY_NAME.items():
        name = overrides.get(f"{section}.name")
        if name and name != values.get(f"{section}.name"):
            chosen = find_class(name)
            kept = _keys(section, chosen).keys() - {_INIT_ARGS}
            dropped |= {key for key in values if key.startswith(f"{section}.")} - kept
    return {key: value for key, value in values.items() if key not in dropped}


@contextmanager
def _naming(sources: Sequence[str | Path]) -> Iterator[None]:
    try:
        yield
    except UsageError as error:
        named = " with ".join(map(str, sources))
        raise UsageError(f"{named}: {error}" if named else str(error)) from error


def _listed(source: ConfigSource) -> Sequence[str | Path]:
    return (
        source
        if isinstance(source, list | tuple)
        else [Path(source) if isinstance(source, os.PathLike) else str(source)]
    )


def _laid_over(values: dict[str, Any], layer: Mapping[str, Any]) -> dict[str, Any]:
    kept = _kept_settings(values, layer)
    name = layer.get("model.name")
    if name and name != values.get("model.name") and not model_class(str(name)).has_side_head:
        if weighted := [key for key in _SIDE_TASKS if kept.get(key) and key not in layer]:
            kept[_TURNED_OFF] = weighted
        kept = {key: value for key, value in kept.items() if key not in _SIDE_TASKS}
    if _LOWPASS in layer or _STRIP_FS in layer:
        kept[_RATE_CHANGED_ALONE] = _LOWPASS not in layer and _LOWPASS in values
    return _gathered(kept | lay_targets_over(values, layer))


def given_settings(source: ConfigSource, overrides: Mapping[str, Any] | None) -> dict[str, Any]:
    """By dotted key, what the files and the overrides name, as against leave to its default."""
    values: dict[str, Any] = {}
    for one in _listed(source):
        path = _find(one)
        with _naming([one]):
            values = _laid_over(values, _read_config(path))
    with _naming(_listed(source)):
        given = flatten(overrides or {})
        return _laid_over(values, {key: _as_given(key, value) for key, value in given.items()})


def load_config(source: ConfigSource, overrides: Mapping[str, Any] | None = None) -> Config:
    """Read presets or YAML files, then apply overrides such as {"trainer.max_epochs": 3}."""
    if not (sources := _listed(source)):
        raise UsageError(f"No config is given. Choose a file or {', '.join(preset_names())}.")
    values, name = given_settings(sources, overrides), _find(sources[-1]).stem
    if "model.name" in flatten(overrides or {}) and is_import_path(network := values["model.name"]):
        # Results must not pass for those of the preset's own network.
        name += "-" + str(network).rpartition(".")[2]
    if weights := values.pop(_TURNED_OFF, None):
        logger.warning(
            "%s has no auxiliary head, so it trains without the preset's %s.",
            *(values["model.name"], ", ".join(weights)),
        )
    rate_changed_alone = values.pop(_RATE_CHANGED_ALONE, False)
    with _naming(sources):
        config = _build({"name": name, "stages": "two", **values})
    if rate_changed_alone and (caution := config.preprocess.unused_band()):
        logger.warning("%s", caution)
    return config


def config_from_dict(document: Mapping[str, Any]) -> Config:
    """The inverse of `Config.to_dict`."""
    return _build(flatten(document))


def config_text(config: Config) -> str:
    document = {"format_version": FORMAT_VERSION, **config.to_dict()}
    return yaml.safe_dump(document, sort_keys=False, default_flow_style=False, allow_unicode=True)
