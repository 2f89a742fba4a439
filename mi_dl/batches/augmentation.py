"""Random changes that leave the diagnosis as it is, made to a whole batch on its device."""

import torch
from torch import Tensor

from mi_dl.config.settings import AugmentSettings
from mi_dl.dsp.beats import SAMPLES_BEFORE
from mi_dl.features.base import BeatTensor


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


def _warp_time(beats: Tensor, tensor: BeatTensor, settings: AugmentSettings) -> Tensor:
    """Shift, and stretch about the R peak. Cubic, as a linear warp would blunt a sparse QRS."""
    batch, channels, time = beats.shape
    peak = SAMPLES_BEFORE // tensor.step
    stretch = (settings.stretch * _normal(beats, batch, 1)).exp()
    shift = settings.shift_ms / 1000 * tensor.fs * (2 * _uniform(beats, batch, 1) - 1)
    source = (torch.arange(time, device=beats.device) - peak) * stretch + peak + shift
    source = source.clamp(0, time - 1)[:, None]
    left, t = source.floor().long(), source.frac()
    a, b, c, d = (
        beats.gather(2, (left + offset).clamp(0, time - 1).expand(-1, channels, -1))
        for offset in (-1, 0, 1, 2)
    )
    return b + 0.5 * t * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)))


def augment(
    beats: Tensor, single_beats: Tensor | None, tensor: BeatTensor, settings: AugmentSettings
) -> Tensor:
    """(batch, channels, time) -> the same. `single_beats` holds a beat of each median's record."""
    batch, channels, time = beats.shape
    if single_beats is not None:
        beats = beats.lerp(single_beats, settings.single_beats * _uniform(beats, batch, 1, 1))
    if settings.gain or settings.lead_gain or settings.lead_dropout or settings.lead_mixing:
        beats = _mix_leads(beats, channels // tensor.bands, settings)
    if settings.shift_ms or settings.stretch:
        beats = _warp_time(beats, tensor, settings)
    if settings.wander:
        ramp = torch.linspace(-1, 1, time, device=beats.device)
        beats = beats + settings.wander * _normal(beats, batch, channels, 1) * ramp
    if settings.noise:
        beats = beats + settings.noise * torch.randn_like(beats)
    return beats
