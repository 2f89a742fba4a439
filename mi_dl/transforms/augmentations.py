"""Random changes to a batch of (batch, channels, time) that leave the diagnosis as it is."""

import torch
from torch import Tensor, nn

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


class MixLeads(nn.Module):
    """Scale all leads and each lead, drop some, and leak them into each other."""

    def __init__(
        self, bands: int, gain: float, lead_gain: float, dropout: float, mixing: float
    ) -> None:
        super().__init__()
        self.bands, self.gain, self.lead_gain = bands, gain, lead_gain
        self.dropout, self.mixing = dropout, mixing

    def forward(self, beats: Tensor) -> Tensor:
        batch, n_leads = len(beats), beats.shape[1] // self.bands
        common, own = _normal(beats, batch, 1), _normal(beats, batch, n_leads)
        gains = (self.gain * common + self.lead_gain * own).exp()
        gains *= _uniform(beats, batch, n_leads) >= self.dropout
        mixing = gains.diag_embed() + self.mixing * _normal(beats, batch, n_leads, n_leads)
        return (mixing @ beats.reshape(batch, n_leads, -1)).reshape(beats.shape)


class WarpTime(nn.Module):
    """Shift, and stretch about sample `peak`. Cubic, as a linear warp would blunt a sparse QRS."""

    def __init__(self, fs: float, peak: int, shift_ms: float, stretch: float) -> None:
        super().__init__()
        self.peak, self.shift, self.stretch = peak, shift_ms / 1000 * fs, stretch

    def forward(self, beats: Tensor) -> Tensor:
        batch, channels, time = beats.shape
        stretch = (self.stretch * _normal(beats, batch, 1)).exp()
        shift = self.shift * (2 * _uniform(beats, batch, 1) - 1)
        source = (torch.arange(time, device=beats.device) - self.peak) * stretch + self.peak + shift
        source = source.clamp(0, time - 1)[:, None]
        left, t = source.floor().long(), source.frac()
        a, b, c, d = (
            beats.gather(2, (left + offset).clamp(0, time - 1).expand(-1, channels, -1))
            for offset in (-1, 0, 1, 2)
        )
        return b + 0.5 * t * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)))


class Wander(nn.Module):
    """Tilt each channel's baseline."""

    def __init__(self, size: float) -> None:
        super().__init__()
        self.size = size

    def forward(self, beats: Tensor) -> Tensor:
        batch, channels, time = beats.shape
        ramp = torch.linspace(-1, 1, time, device=beats.device)
        return beats + self.size * _normal(beats, batch, channels, 1) * ramp


class Noise(nn.Module):
    def __init__(self, size: float) -> None:
        super().__init__()
        self.size = size

    def forward(self, beats: Tensor) -> Tensor:
        return beats + self.size * torch.randn_like(beats)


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


def drop_leads(beats: Tensor, original: Tensor, chance: float) -> Tensor:
    """A missing lead is exactly zero, also one that the recording lacked and noise has filled."""
    had = original.reshape(len(beats), len(STANDARD_LEADS), -1).ne(0).any(dim=2)
    kept = had & _lead_subsets(beats, chance)
    kept = torch.where(kept.any(dim=1, keepdim=True), kept, had)
    return (beats.reshape(*kept.shape, -1) * kept[:, :, None]).reshape(beats.shape)
