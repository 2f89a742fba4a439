"""Fit the scalers inside a network, wherever they lie in it, to what reaches them in training."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import Any

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.utilities import move_data_to_device
from torch import Tensor, nn
from torch.utils.data import DataLoader, IterableDataset

from mi_dl.batches.datamodule import BeatDataModule
from mi_dl.errors import UsageError
from mi_dl.training.given_batches import network_inputs

_BATCH = 4096


def _training_batches(trainer: Any) -> Iterable[Any]:
    """Each sample once, and alike on every device, without disturbing the Trainer's own loader."""
    loader = trainer.train_dataloader
    options: dict[str, Any] = {"generator": torch.Generator()}
    if isinstance(trainer.datamodule, BeatDataModule):
        return DataLoader(trainer.datamodule.dataset("train", augment=False), _BATCH, **options)
    if isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset):
        size = _BATCH if loader.batch_sampler is not None else None
        return DataLoader(loader.dataset, size, collate_fn=loader.collate_fn, **options)
    if isinstance(loader, Iterator | DataLoader):
        raise UsageError(
            "This loader may not end, or not start again, so the network's scaler cannot be fitted "
            "to it. Call fit_scaler(training_inputs) on the MLP first."
        )
    return loader


def fit_scalers(network: nn.Module, trainer: Trainer) -> None:
    """Those of every layer that has `fit_scaler` and whose `has_scaler` is false."""
    seen: dict[Any, list[Tensor]] = {
        layer: []
        for layer in network.modules()
        if hasattr(type(layer), "fit_scaler") and not layer.has_scaler
    }
    if not seen:
        return
    with ExitStack() as undo, torch.no_grad():
        if any(hasattr(layer, "_orig_mod") for layer in network.modules()):
            undo.enter_context(torch.compiler.set_stance("force_eager"))
        for layer in network.modules():
            undo.callback(setattr, layer, "training", layer.training)
        for layer in seen:
            hook = layer.register_forward_pre_hook(lambda own, x: seen[own].append(x[0].cpu()))
            undo.callback(hook.remove)
        network.eval()
        for batch in _training_batches(trainer):
            inputs = trainer.precision_plugin.convert_input(network_inputs(batch))
            network(*move_data_to_device(inputs, trainer.strategy.root_device))
    for layer, inputs in seen.items():
        if inputs:
            layer.fit_scaler(torch.cat(inputs))
