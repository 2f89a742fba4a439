"""A grid file: settings to vary, as one config for each cell."""

import hashlib
import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

from mi_dl.config.loading import FORMAT_VERSION, PRESETS, flatten, load_config
from mi_dl.config.settings import Config
from mi_dl.config.yaml_files import read_yaml, without_version
from mi_dl.errors import UsageError, did_you_mean
from mi_dl.evaluation.summary import LEVELS

GRIDS = PRESETS / "grids"
# Cells that differ only in these are repeats of one experiment.
REPEATS = ("trainer.seed", "split.seed")
_KEYS = ("config", "settings", "grid", "name", "level", "published")
_MOST_CELLS, _LONGEST_NAME = 10_000, 100
# A label, and the settings that it stands for.
_Choice = tuple[str, dict[str, Any]]


@dataclass(frozen=True)
class Cell:
    """One run of a grid.

    Attributes:
        name: that of its folder.
        experiment: its row of the table, which it shares with its repeats.
        level: of the table; None takes beats for a split by beat, and records otherwise.
        published: {stage: {metric: value, "per_class": {class: sensitivity}}}.
    """

    name: str
    experiment: str
    source: Any
    settings: Mapping[str, Any]
    level: str | None = None
    published: Mapping[str, Any] = field(default_factory=dict)

    def config(self) -> Config:
        return load_config(self.source, {"name": self.experiment, **self.settings})


def grid_names() -> list[str]:
    return sorted(path.stem for path in GRIDS.glob("*.yaml"))


def _mapping(name: str, value: Any) -> dict[Any, Any]:
    if not isinstance(value, dict | None):
        raise UsageError(f"{name} must hold `key: value` pairs, not {value!r}.")
    return value or {}


def _choices(key: str, values: Any, overrides: Mapping[str, Any]) -> list[_Choice]:
    """A list gives the values of one setting, and a mapping gives several settings a label."""
    if isinstance(values, dict) and values and "." not in key:
        named = [(str(k), flatten(_mapping(f"{key}: {k}", own))) for k, own in values.items()]
        if fixed := overrides.keys() & {setting for _, own in named for setting in own}:
            raise UsageError(f"{key} varies {min(fixed)}, so leave out --{min(fixed)}.")
        return named
    if not (isinstance(values, list) and values):
        raise UsageError(f"{key} needs a list of values, as in `{key}: [1, 2]`, not {values!r}.")
    prefix = (
        "" if key == "config" else f"{key if key in REPEATS else key.partition('.')[2] or key}="
    )
    values = [overrides[key]] if key in overrides else values
    return [(prefix + _value_text(value), {key: value}) for value in values]


def _value_text(value: Any) -> str:
    if isinstance(value, list):
        return "+".join(map(_value_text, value)) or "none"
    return (
        str(value).lower() if isinstance(value, bool) else "null" if value is None else str(value)
    )


def _folder_name(label: str) -> str:
    label = unicodedata.normalize("NFC", label)
    name = re.sub(r"[^\w.=+-]+", "-", label.replace(", ", "_")).strip("-.")
    if 0 < len(name.encode()) <= _LONGEST_NAME:
        return name
    return f"{name[: _LONGEST_NAME // 2]}-{hashlib.sha256(label.encode()).hexdigest()[:8]}"


def _beside(source: Any, folder: Path) -> Any:
    """A config file is looked for beside the grid first."""
    if isinstance(source, list):
        return [_beside(one, folder) for one in source]
    return folder / str(source) if (folder / str(source)).is_file() else str(source)


def _check_published(label: str, stages: Any) -> None:
    for metrics in _mapping(f"published: {label}", stages).values():
        own = dict(_mapping(f"published: {label}", metrics))
        by_class = _mapping(f"published: {label}: per_class", own.pop("per_class", None))
        for value in (*own.values(), *by_class.values()):
            if type(value) not in (int, float) or not -1 <= value <= 1:
                raise UsageError(f"published: {label} takes fractions such as 0.98, not {value!r}.")


def _cells_of(part: dict[str, Any], overrides: Mapping[str, Any], folder: Path) -> Iterator[Cell]:
    for key in part.keys() - _KEYS:
        raise UsageError(f"a grid has no key '{key}'. {did_you_mean(str(key), _KEYS)}")
    if part.get("level") not in (None, *LEVELS):
        raise UsageError(f"level must be beat, record or patient, not {part['level']!r}.")
    grid = _mapping("grid", part.get("grid")).items()
    axes = {str(key): _choices(str(key), values, overrides) for key, values in grid}
    fixed = {"config": part.get("config"), **flatten(_mapping("settings", part.get("settings")))}
    published = {str(k): v for k, v in _mapping("published", part.get("published")).items()}
    first = part["config"] if isinstance(part.get("config"), str) and "config" not in axes else ""
    name, labels = str(part.get("name") or Path(first).stem), []
    for count, choices in enumerate(product(*axes.values())):
        if count == _MOST_CELLS:
            raise UsageError(f"has more than {_MOST_CELLS} cells. Vary fewer settings.")
        chosen = dict(zip(axes, choices, strict=True))
        settings = fixed | {k: v for _, own in choices for k, v in own.items()} | dict(overrides)
        if not (source := settings.pop("config")):
            raise UsageError("config is missing. Name a preset or a file, as in `config: resnet`.")
        varied = [label for key, (label, _) in chosen.items() if key not in REPEATS]
        repeats = [label for key, (label, _) in chosen.items() if key in REPEATS]
        experiment = ", ".join(filter(None, [name, *varied])) or "grid"
        labels.append(", ".join(varied) or name)
        _check_published(labels[-1], values := published.get(labels[-1]))
        own_name = _folder_name(", ".join([experiment, *repeats]))
        level = part.get("level")
        yield Cell(own_name, experiment, _beside(source, folder), settings, level, values or {})
    if not overrides.keys() & axes.keys():
        for label in published.keys() - labels:
            raise UsageError(f"published: no cell is '{label}'. {did_you_mean(label, labels)}")


def grid_cells(
    document: Any, overrides: Mapping[str, Any], path: Path = Path("grid")
) -> list[Cell]:
    """`document` is the content of the file `path`. `overrides` apply to every cell."""
    parts = document if isinstance(document, list) else [document]
    if not (parts and all(isinstance(part, dict) for part in parts)):
        raise UsageError("not a grid. It must hold `config:` and `grid:`, or a list of such.")
    cells: dict[str, Cell] = {}
    for part in parts:
        earlier = {cell.experiment for cell in cells.values()}
        for cell in _cells_of(without_version(path, part, FORMAT_VERSION), overrides, path.parent):
            if cell.experiment in earlier:
                raise UsageError(
                    f"two parts have an experiment named '{cell.experiment}', and would be "
                    "averaged. Give each part a `name:` of its own."
                )
            if cells.setdefault(cell.name.casefold(), cell) is not cell:
                raise UsageError(
                    f"two cells would share the folder {cell.name}. List each value once, and use "
                    "names that differ in their letters or digits."
                )
    return list(cells.values())


def load_grid(source: str, overrides: Mapping[str, Any]) -> list[Cell]:
    """Of a file, or of a built-in grid by its name."""
    path = Path(source) if Path(source).is_file() else GRIDS / f"{source}.yaml"
    if not path.is_file():
        raise UsageError(
            f"{source}: neither a built-in grid nor a file. {did_you_mean(source, grid_names())}"
        )
    try:
        return grid_cells(read_yaml(path), overrides, path)
    except UsageError as error:
        raise UsageError(f"{source}: {error}") from error
