"""Random changes that leave the diagnosis as it is, made to a whole batch on its device."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mi_dl.batches.batch import Batch
from mi_dl.config.settings import AugmentSettings, Config
from mi_dl.features.base import BeatTensor
from mi_dl.features.shapes import time_axis
from mi_dl.records.lead_sets import LIMBS
from mi_dl.records.leads import STANDARD_LEADS

# The kinds of subset, each up to its cumulative share. Between the first two, a random number of
# chest leads is lost. What remains after the last is one limb lead alone.
_ONE_CHEST_LOST, _ALL_LIMBS, _CHEST_ONLY, _ONE_LIMB_AND_CHEST = 0.15, 0.62, 0.67, 0.74
_WEARABLE_SHARE = 0.55


def _normal(like: Tensor, *shape: int) -> Tensor:
    return torch.randn(shape, device=like.device)


def _uniform(like: Tensor, *shape: int) -> Tensor:
    return torch.rand(shape, device=like.device)


def _mix_leads(beats: Tensor, n_leads: int, settings: AugmentSettings) -> Tensor:
    batch = len(beats)
    common, own = _normal(beats, batch, 1), _normal(beats, batch, n_leads)
    gains = (settings.gain * common + settings.lead_gain * own).exp()
    gains *= _uniform(beats, batch, n_leads) >= settings.lead_dropout
    mixing = gains.diag_embed() + settings.lead_mixing * _normal(beats, batch, n_leads, n_leads)
    return (mixing @ beats.reshape(batch, n_leads, -1)).reshape(beats.shape)


def _warp_time(beats: Tensor, fs: float, peak: int, settings: AugmentSettings) -> Tensor:
    """Shift, and stretch about sample `peak`. Cubic, as a linear warp would blunt a sparse QRS."""
    batch, channels, time = beats.shape
    stretch = (settings.stretch * _normal(beats, batch, 1)).exp()
    shift = settings.shift_ms / 1000 * fs * (2 * _uniform(beats, batch, 1) - 1)
    source = (torch.arange(time, device=beats.device) - peak) * stretch + peak + shift
    source = source.clamp(0, time - 1)[:, None]
    left, t = source.floor().long(), source.frac()
    a, b, c, d = (
        beats.gather(2, (left + offset).clamp(0, time - 1).expand(-1, channels, -1))
        for offset in (-1, 0, 1, 2)
    )
    return b + 0.5 * t * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)))


def _lead_subsets(beats: Tensor, chance: float) -> Tensor:
    """(batch, 12) booleans: mostly the subsets that people have, but any can come up."""
    batch = len(beats)
    kind, places = _uniform(beats, batch, 1), torch.arange(LIMBS, device=beats.device)
    some_chest = _uniform(beats, batch, 6) < 1.2 * _uniform(beats, batch, 1) - 0.2
    all_but_one = places != (6 * _uniform(beats, batch, 1)).long()
    chest = torch.where(
        kind < _ONE_CHEST_LOST, all_but_one, some_chest & (kind < _ONE_LIMB_AND_CHEST)
    )
    # Wearables record I or II.
    often_i_or_ii = torch.where(_uniform(beats, batch, 1) < _WEARABLE_SHARE, 2, LIMBS)
    limbs = (places == (often_i_or_ii * _uniform(beats, batch, 1)).long()) | (kind < _ALL_LIMBS)
    limbs &= ~((kind >= _ALL_LIMBS) & (kind < _CHEST_ONLY) & chest.any(dim=1, keepdim=True))
    return torch.cat([limbs, chest], dim=1) | (_uniform(beats, batch, 1) >= chance)


def _drop_leads(beats: Tensor, original: Tensor, chance: float) -> Tensor:
    """A missing lead is exactly zero, also one that the recording lacked and noise has filled."""
    had = original.reshape(len(beats), len(STANDARD_LEADS), -1).ne(0).any(dim=2)
    kept = had & _lead_subsets(beats, chance)
    kept = torch.where(kept.any(dim=1, keepdim=True), kept, had)
    return (beats.reshape(*kept.shape, -1) * kept[:, :, None]).reshape(beats.shape)


@dataclass(frozen=True)
class Augmentation:
    """A lead has `bands` channels at `fs` Hz, and time is stretched about the sample `peak`."""

    settings: AugmentSettings
    bands: int
    fs: float
    peak: int
    blends_single_beats: bool

    @classmethod
    def of(cls, config: Config) -> "Augmentation | None":
        settings, tensor, preprocessing = config.augment, config.features, config.preprocess
        if not (isinstance(tensor, BeatTensor) and settings.changes_tensors):
            return None
        blends = settings.single_beats > 0 and preprocessing.beats == "median"
        return cls(settings, tensor.bands, *time_axis(preprocessing, tensor), blends)

    def __call__(self, batch: Batch) -> Batch:
        # A Trainer's "bf16-true" or "64-true" has converted the batch already.
        singles = None if batch.single_beats is None else batch.single_beats.float()
        inputs = self.change(batch.inputs.float(), singles).to(batch.inputs.dtype)
        return replace(batch, inputs=inputs, awaits_augmentation=False, single_beats=None)

    def change(self, beats: Tensor, single_beats: Tensor | None = None) -> Tensor:
        """(batch, channels, time) -> the same. `single_beats` has one of each median's record."""
        (batch, channels, time), settings, original = beats.shape, self.settings, beats
        if single_beats is not None:
            beats = beats.lerp(single_beats, settings.single_beats * _uniform(beats, batch, 1, 1))
        if settings.gain or settings.lead_gain or settings.lead_dropout or settings.lead_mixing:
            beats = _mix_leads(beats, channels // self.bands, settings)
        if settings.shift_ms or settings.stretch:
            beats = _warp_time(beats, self.fs, self.peak, settings)
        if settings.wander:
            ramp = torch.linspace(-1, 1, time, device=beats.device)
            beats = beats + settings.wander * _normal(beats, batch, channels, 1) * ramp
        if settings.noise:
            beats = beats + settings.noise * torch.randn_like(beats)
        if settings.lead_subsets:
            beats = _drop_leads(beats, original, settings.lead_subsets)
        return beats
