"""Pretrained weights from a safetensors file, or from a torch file without running its pickle."""

import pickle
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from mi_dl.errors import StorageError, UsageError, did_you_mean

# Where training scripts put the weights, beside their optimizer and their metrics.
_USUAL_KEYS = ("state_dict", "model_state_dict", "model")
_LISTED = 3


class _Ignored:
    """Stands in for NumPy's objects, which many checkpoints hold beside the weights."""

    def __init__(self, *arguments: object) -> None:
        pass

    def __setstate__(self, state: object) -> None:
        pass


_NUMPY_NAMES = ["numpy.dtype", "numpy.ndarray"] + [
    f"numpy.{core}.multiarray.{name}"
    for core in ("core", "_core")
    for name in ("scalar", "_reconstruct")
]


def _content(path: Path) -> Any:
    if path.suffix == ".safetensors":
        from safetensors.torch import load_file

        return load_file(path)
    with torch.serialization.safe_globals([(_Ignored, name) for name in _NUMPY_NAMES]):
        return torch.load(path, "cpu", weights_only=True)


def read_weights(path: Path) -> dict[str, Tensor]:
    if not path.is_file():
        raise UsageError(f"{path}: no such file. Check model.weights.")
    remedy = "Save the network's state_dict() alone, with torch.save or as .safetensors."
    try:
        content = _content(path)
    except pickle.UnpicklingError as error:
        raise StorageError(
            f"{path}: holds Python objects, which are not loaded since they can run code, or it is "
            f"no torch file. {remedy}"
        ) from error
    except ImportError:
        raise
    except Exception as error:  # neither reader's errors share a base class
        raise StorageError(f"{path}: cannot be read as weights ({error}). {remedy}") from error
    if isinstance(content, Mapping):
        nested = (content[key] for key in _USUAL_KEYS if isinstance(content.get(key), Mapping))
        content = next(nested, content)
    items = content.items() if isinstance(content, Mapping) else ()
    if not (weights := {str(name): value for name, value in items if isinstance(value, Tensor)}):
        raise StorageError(f"{path}: holds no named tensors. {remedy}")
    return weights


def _prefix(path: Path, weights: Mapping[str, Tensor], names: set[str]) -> str:
    """What a wrapper has put before the names, such as DDP's `module.`."""
    matches: Counter[str] = Counter()
    for name in weights:
        starts = [0, *(place + 1 for place, letter in enumerate(name) if letter == ".")]
        matches.update(name[:start] for start in starts if name[start:] in names)
    best = [prefix for prefix, count in matches.items() if count == max(matches.values())]
    if len(best) > 1 and "" not in best:
        raise StorageError(
            f"{path}: holds several networks that fit, under {' and '.join(best[:_LISTED])}. Save "
            "the one that you mean by itself."
        )
    return min(best, default="")


def load_pretrained(
    network: nn.Module, path: Path, into: str | None, heads: tuple[str, ...]
) -> str:
    """Fill the part `into`, or the whole network, and say what matched.

    `heads` name the network's tensors that depend on the classes, which need not match.
    """
    parts = dict(network.named_modules(remove_duplicate=False))
    if (into or "") not in parts:
        hint = did_you_mean(str(into), filter(None, parts))
        raise UsageError(f"model.weights_into: the network has no part {into!r}. {hint}")
    part, stored = parts[into or ""], read_weights(path)
    own = part.state_dict()
    prefix = _prefix(path, stored, set(own))
    found = {name: stored[prefix + name] for name in own if prefix + name in stored}
    fitting = {name: value for name, value in found.items() if value.shape == own[name].shape}
    faults = [
        f"{name} is {tuple(found[name].shape)} there and {tuple(value.shape)} here"
        if name in found
        else f"{name} is missing"
        for name, value in own.items()
        if name not in fitting
        and not name.endswith("num_batches_tracked")
        and (f"{into}.{name}" if into else name) not in heads
    ]
    matched = f"{len(fitting)} of the {len(own)} tensors of {into or 'the network'} match"
    if faults or not fitting:
        raise StorageError(
            f"{path}: only {matched}: {'; '.join(faults[:_LISTED])}. The file's names are such as "
            f"{', '.join(list(stored)[:_LISTED])}. Build the part as it was pretrained, and name "
            "it in model.weights_into."
        )
    part.load_state_dict(fitting, strict=False)
    return f"{path}: {matched}, and {len(stored) - len(fitting)} others in the file are not used."
