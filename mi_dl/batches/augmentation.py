"""A config's augmentations, made to a whole batch on its device."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from mi_dl.batches.batch import Batch, to_device
from mi_dl.config.settings import AugmentSettings, Config
from mi_dl.features.base import BeatTensor
from mi_dl.features.shapes import time_axis
from mi_dl.transforms.augmentations import MixLeads, Noise, Wander, WarpTime, drop_leads
from mi_dl.transforms.building import Chain, build_chain


def _our_modules(own: AugmentSettings, bands: int, fs: float, peak: int) -> list[nn.Module]:
    modules: list[nn.Module] = []
    if own.gain or own.lead_gain or own.lead_dropout or own.lead_mixing:
        modules.append(MixLeads(bands, own.gain, own.lead_gain, own.lead_dropout, own.lead_mixing))
    if own.shift_ms or own.stretch:
        modules.append(WarpTime(fs, peak, own.shift_ms, own.stretch))
    if own.wander:
        modules.append(Wander(own.wander))
    if own.noise:
        modules.append(Noise(own.noise))
    return modules


def mixed_up(batch: Batch, alpha: float) -> Batch:
    """Blend each sample with another one (Zhang et al. 2018).

    A sample keeps the larger share, and with it its `labels`, `records` and `patients`.
    """
    size, device = len(batch.inputs), batch.inputs.device
    drawn = torch.distributions.Beta(alpha, alpha).sample((size,))
    others = to_device(torch.randperm(size), device)
    shares = to_device(torch.minimum(drawn, 1 - drawn), device)

    def mixed(values: Tensor) -> Tensor:
        weights = shares.to(values.dtype).reshape(-1, *[1] * (values.ndim - 1))
        return values.lerp(values[others], weights)

    def mixed_labels(values: Tensor) -> Tensor:
        """A label that is unknown in either sample is unknown in the blend."""
        return torch.where((values < 0) | (values[others] < 0), -1, mixed(values))

    return replace(
        batch,
        inputs=mixed(batch.inputs),
        targets=mixed_labels(batch.targets),
        side=mixed_labels(batch.side),
        covariates=None if batch.covariates is None else mixed(batch.covariates),
    )


@dataclass(frozen=True)
class Augmentation:
    """`modules` are our own that `settings` turn on, followed by the user's."""

    settings: AugmentSettings
    modules: Chain
    blends_single_beats: bool

    @classmethod
    def of(cls, config: Config) -> "Augmentation | None":
        settings, tensor, preprocessing = config.augment, config.features, config.preprocess
        if not settings.changes_batches:
            return None
        modules: list[nn.Module] = []
        if isinstance(tensor, BeatTensor) and config.tensor_shape:
            fs, peak = time_axis(preprocessing, tensor)
            modules += _our_modules(settings, tensor.bands, fs, peak)
            modules += build_chain(settings.transforms, config.tensor_shape, fs, augments=True)
        blends = settings.single_beats > 0 and preprocessing.beats == "median"
        return cls(settings, Chain(*modules), blends)

    def __call__(self, batch: Batch) -> Batch:
        # A Trainer's "bf16-true" or "64-true" has converted the batch already.
        settings, original, dtype = self.settings, batch.inputs.float(), batch.inputs.dtype
        inputs = original
        if batch.single_beats is not None:
            shares = settings.single_beats * torch.rand(len(inputs), 1, 1, device=inputs.device)
            inputs = inputs.lerp(batch.single_beats.float(), shares)
        batch = replace(batch, inputs=self.modules.applied_to(inputs), single_beats=None)
        if settings.mixup:
            batch = mixed_up(batch, settings.mixup)
        inputs = batch.inputs
        if settings.lead_subsets:  # last, so that no other step fills a missing lead
            inputs = drop_leads(inputs, original, settings.lead_subsets)
        return replace(batch, inputs=inputs.to(dtype), awaits_augmentation=False)
