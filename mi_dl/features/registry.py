"""The representations by name. Each is imported on first use, which keeps prediction light."""

from collections.abc import Mapping
from dataclasses import asdict
from importlib import import_module
from typing import Any, cast

from mi_dl.errors import UsageError, did_you_mean
from mi_dl.features.base import FeatureSet, Representation
from mi_dl.features.own_features import NoFeatures, OwnFeatures
from mi_dl.import_paths import is_import_path

REPRESENTATIONS = {
    "waveform": "waveform.Waveform",
    "mvmd": "mvmd_modes.MvmdModes",
    "wavelet": "wavelet_bands.WaveletBands",
    "mees": "mees.Mees",
    "obwfb": "obwfb.Obwfb",
    "nonlinear": "nonlinear.Nonlinear",
    "morphology": "morphology.Morphology",
}


def _parts(name: object) -> list[str]:
    """`features.name` is one name, a list, or names with commas between them."""
    listed = name if isinstance(name, list | tuple) else str(name).strip("[] ").split(",")
    return [str(part).strip("'\" ") for part in listed]


def functions_in(name: object) -> tuple[str, ...]:
    """The import paths of a user's functions."""
    return tuple(filter(is_import_path, _parts(name)))


def representation_class(name: object) -> type[Representation]:
    """That of the built-in part of `features.name`, whose fields are the other settings."""
    built_in = [part for part in _parts(name) if not is_import_path(part)]
    for part in built_in or [""] * (not functions_in(name)):
        if part not in REPRESENTATIONS:
            raise UsageError(
                f"Unknown features.name '{part}'. {did_you_mean(part, REPRESENTATIONS)} Name a "
                "function of your own as module.function."
            )
    if len(built_in) > 1:
        raise UsageError(f"features.name may hold one built-in set, not {' and '.join(built_in)}.")
    if not built_in:
        return NoFeatures
    module, _, class_name = REPRESENTATIONS[built_in[0]].partition(".")
    return getattr(import_module(f"mi_dl.features.{module}"), class_name)


def with_functions(built_in: Representation, name: object) -> Representation:
    """The built-in part of `features.name`, joined to any functions that it names."""
    if not (functions := functions_in(name)):
        return built_in
    if not isinstance(built_in, FeatureSet):
        raise UsageError(
            f"{built_in.name} is a tensor, so a function's features cannot be joined to it. Join "
            "them to mees, obwfb, nonlinear or morphology, or name the function alone."
        )
    return OwnFeatures(built_in, functions)


def section_of(features: Representation) -> dict[str, Any]:
    """The section `features` of a config, as plain data."""
    if isinstance(features, OwnFeatures):
        first, *others = features.parts
        return section_of(features.built_in) | {"name": features.parts if others else first}
    settings = asdict(cast(Any, features)).items()
    return {"name": features.name} | {
        k: list(v) if isinstance(v, tuple) else v for k, v in settings
    }


def from_section(section: Mapping[str, Any]) -> Representation:
    """The inverse of `section_of`. It imports none of a user's code."""
    settings: dict[str, Any] = {
        key: tuple(value) if isinstance(value, list) else value for key, value in section.items()
    }
    name = settings.pop("name")
    return with_functions(representation_class(name)(**settings), name)
