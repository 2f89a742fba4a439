"""Checkpoints that are written atomically, checked when read, and never unpickled freely."""

import pickle
import zipfile
from collections import OrderedDict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning.plugins.io import CheckpointIO
from torch import nn

from mi_dl.errors import StorageError
from mi_dl.models.registry import NETWORKS
from mi_dl.storage import atomic_file, check_version

FORMAT_VERSION = 4
LAST, BEST = "last.ckpt", "best.ckpt"
_PREFIX, _LOSS, _COMPILED = "network.", "_own_loss.", "_orig_mod."


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Tensors land on the CPU, so a checkpoint from any device opens on any other."""
    remedy = "Restore it from a copy, or delete it and use --resume to train that stage again."
    try:
        # torch.load does not look at the archive's checksums.
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile("a checksum is wrong")
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise StorageError(
            f"{path}: holds objects other than tensors, so it was not loaded. {remedy}"
        ) from error
    except Exception as error:  # damage surfaces as almost any error in zipfile or torch
        raise StorageError(f"{path}: damaged or missing ({error}). {remedy}") from error
    version = checkpoint.get("format_version") if isinstance(checkpoint, dict) else None
    check_version(path, version, FORMAT_VERSION)
    if not {"state_dict", "history"} <= checkpoint.keys():
        raise StorageError(f"{path}: holds no weights. {remedy}")
    return checkpoint


def network_weights(checkpoint: Mapping[str, Any]) -> dict[str, torch.Tensor]:
    stored = checkpoint["state_dict"].items()
    return {name.removeprefix(_PREFIX): value for name, value in stored if name.startswith(_PREFIX)}


def fitted_to(own: Mapping[str, Any], stored: Mapping[str, Any]) -> dict[str, Any]:
    """`stored` under the names of `own`, whichever of the two was compiled or has a loss."""
    names = {name.replace(_COMPILED, ""): name for name in own}
    renamed = {names.get(name.replace(_COMPILED, ""), name): v for name, v in stored.items()}
    fitted = OrderedDict({name: value for name, value in own.items() if name.startswith(_LOSS)})
    fitted |= {name: v for name, v in renamed.items() if name in own or not name.startswith(_LOSS)}
    fitted._metadata = getattr(stored, "_metadata", None)  # type: ignore[attr-defined]
    return fitted


def uncompiled(network: nn.Module) -> nn.Module:
    return getattr(network, _COMPILED.rstrip("."), network)


def is_final(checkpoint: dict[str, Any]) -> bool:
    """A stage's last checkpoint leaves the optimizer out, as nothing is left to train."""
    return "optimizer_states" not in checkpoint


def describe_network(network: nn.Module) -> dict[str, Any]:
    """The class's name and, for one of ours, what rebuilds it."""
    network = uncompiled(network)
    ours = type(network) in NETWORKS.values()
    return {"class": type(network).__name__, "arguments": network.arguments if ours else None}


class SafeCheckpointIO(CheckpointIO):
    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        with atomic_file(Path(path)) as stream:
            try:
                torch.save(checkpoint, stream)
            except RuntimeError as error:
                # torch hides a full disk behind an error of its own.
                if isinstance(error.__context__, OSError):
                    raise error.__context__ from None
                raise

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        return read_checkpoint(Path(path))

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)
