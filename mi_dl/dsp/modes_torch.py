"""MVMD on any torch device, a whole batch at a time."""

import torch
from torch import Tensor

from mi_dl.dsp.modes_settings import MvmdSettings, bin_frequencies

# Asking whether every item has converged waits for the device, so it is asked seldom.
_UPDATES_BETWEEN_CHECKS = 50


def _gains(power: Tensor, tol: Tensor, settings: MvmdSettings) -> Tensor:
    """(batch, bins) -> (batch, modes, bins). A converged item is frozen while the rest go on."""
    frequency = power.new_tensor(bin_frequencies(power.shape[1]))
    centres = [torch.full_like(tol, centre) for centre in settings.initial_centres()]
    gains = [torch.zeros_like(power) for _ in centres]
    residual, half_multiplier = torch.ones_like(power), torch.zeros_like(power)
    active = torch.ones_like(tol, dtype=torch.bool)

    for update in range(1, settings.max_iter + 1):
        change = torch.zeros_like(tol)
        for mode, (gain, centre) in enumerate(zip(gains, centres, strict=True)):
            offset = frequency - centre
            available = residual + gain
            updated = torch.where(active, available / (1 + settings.alpha * offset.square()), gain)
            residual = available - updated
            mode_power = power * updated.square()
            weight = mode_power.sum(1, keepdim=True).clamp_min(torch.finfo(power.dtype).tiny)
            centres[mode] = centre + (mode_power * offset).sum(1, keepdim=True) / weight
            change += (power * (updated - gain).square()).sum(1, keepdim=True)
            gains[mode] = updated
        if settings.tau:
            ascent = 0.5 * settings.tau * (residual + half_multiplier) * active
            half_multiplier, residual = half_multiplier - ascent, residual + ascent
        active = active & (change >= tol)
        if update % _UPDATES_BETWEEN_CHECKS == 0 and not active.any():
            break
    return torch.stack(gains, dim=1)


@torch.no_grad()
def decompose_tensor(signals: Tensor, settings: MvmdSettings) -> Tensor:
    """(batch, leads, time) -> (batch, leads, modes, time)."""
    if signals.dtype != torch.float64:
        signals = signals.float()
    batch, leads, length = signals.shape
    if batch == 0:
        return signals.new_empty(0, leads, settings.n_modes, length)

    # With unit peak, no amplitude overflows or underflows float32.
    peak = signals.abs().amax(dim=(1, 2), keepdim=True).clamp_min(1e-30)
    spectra = torch.fft.rfft(torch.cat([signals, signals.flip(-1)], dim=-1) / peak)[..., :length]
    tol = settings.tol * 2 * length / peak[:, 0] / peak[:, 0]
    gains = _gains(spectra.abs().square().sum(dim=1), tol, settings)
    modes = torch.fft.irfft(spectra[:, :, None] * gains[:, None], n=2 * length)
    return modes[..., :length] * peak[..., None]
