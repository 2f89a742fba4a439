"""MVMD on any torch device, a whole batch at a time."""

from collections import deque
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from mi_dl.dsp.modes_grid import CHECK, MAX_TOP_SHARE, TOP_BINS, Grid, coarse_grid
from mi_dl.dsp.modes_settings import MvmdSettings, bin_frequencies


def _rounds(
    power: Tensor, frequencies: np.ndarray, tol: Tensor, settings: MvmdSettings
) -> Iterator[Tensor]:
    """(batch, bins) -> (batch, modes, bins), every so many updates and after the last.

    A converged item is frozen while the rest go on.
    """
    frequency = power.new_tensor(frequencies)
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
            weight = mode_power.sum(1, keepdim=True)
            moment = (mode_power * offset).sum(1, keepdim=True)
            centres[mode] = torch.where(weight > 0, centre + moment / weight, centre)
            change += (power * (updated - gain).square()).sum(1, keepdim=True)
            gains[mode] = updated
        if settings.tau:
            ascent = 0.5 * settings.tau * (residual + half_multiplier) * active
            half_multiplier, residual = half_multiplier - ascent, residual + ascent
        active = active & (change >= tol)
        if update % CHECK.interval == 0 or update == settings.max_iter:
            yield torch.stack(gains, dim=1)
            # This waits for the device, so it is asked seldom.
            if not active.any():
                return


def _exact_gains(power: Tensor, tol: Tensor, settings: MvmdSettings) -> Tensor:
    return deque(_rounds(power, bin_frequencies(power.shape[1]), tol, settings), maxlen=1).pop()


def _is_rough(gains: Tensor) -> Tensor:
    windows = gains[..., CHECK.first_node :].unfold(-1, len(CHECK.stencil), 1)
    differences = (windows * gains.new_tensor(CHECK.stencil)).sum(-1)
    return differences.abs().amax(dim=(1, 2)) > CHECK.limit


def has_power_at_the_top(power: Tensor) -> Tensor:
    """Which items need the exact form from the start."""
    return power[:, -TOP_BINS:].sum(1) > MAX_TOP_SHARE * power.sum(1)


def _fast_gains(power: Tensor, tol: Tensor, settings: MvmdSettings, grid: Grid) -> Tensor:
    """As `_exact_gains`, which is left only the items that are too sharp for the grid."""
    # Node by node, as the caller may have let matrix products round to TF32 or bfloat16.
    weights = power.new_tensor(grid.weights)
    spans = [slice(*span) for span in grid.spans.tolist()]
    folded = [(power[:, span] * weights[node, span]).sum(1) for node, span in enumerate(spans)]
    rough = has_power_at_the_top(power)
    for at_nodes in _rounds(torch.stack(folded, dim=1), grid.frequencies, tol, settings):
        rough |= _is_rough(at_nodes)
    gains = power.new_zeros(len(power), settings.n_modes, power.shape[1])
    for node, span in enumerate(spans):
        gains[..., span] += at_nodes[..., node, None] * weights[node, span]
    if rough.any():
        gains[rough] = _exact_gains(power[rough], tol[rough], settings)
    return gains


def torch_gains(power: Tensor, tol: Tensor, settings: MvmdSettings) -> Tensor:
    """(batch, bins) and each item's tolerance (batch, 1) -> (batch, modes, bins)."""
    grid = None if power.dtype == torch.float64 else coarse_grid(power.shape[1], settings)
    return _fast_gains(power, tol, settings, grid) if grid else _exact_gains(power, tol, settings)


@torch.no_grad()
def decompose_tensor(
    signals: Tensor,
    settings: MvmdSettings,
    find_gains: Callable[[Tensor, Tensor, MvmdSettings], Tensor] = torch_gains,
) -> Tensor:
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
    power = spectra.abs().square().sum(dim=1)
    gains = find_gains(power, tol, settings)
    modes = torch.fft.irfft(spectra[:, :, None] * gains[:, None], n=2 * length)
    return modes[..., :length] * peak[..., None]
