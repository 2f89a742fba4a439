"""MVMD's whole iteration as one Triton kernel: a program for each item, its gains in registers.

The fast form launches it twice, on the nodes and then on every bin. Which items need the second
launch is passed on in the GPU's memory, so the host never waits.
"""

from functools import lru_cache

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from mi_dl.dsp.modes_grid import CHECK, Grid, coarse_grid
from mi_dl.dsp.modes_settings import MvmdSettings, bin_frequencies
from mi_dl.dsp.modes_torch import has_power_at_the_top

# A kernel can read no other globals than these.
_INTERVAL = tl.constexpr(CHECK.interval)
_FIRST_NODE = tl.constexpr(CHECK.first_node)
_TAPS = tl.constexpr(len(CHECK.stencil))
_LIMIT = tl.constexpr(CHECK.limit)
_INFINITY = tl.constexpr(float("inf"))


@triton.jit
def _is_rough(
    gains: tl.tensor, stencil: tl.tensor, modes: tl.constexpr, nodes: tl.constexpr
) -> tl.tensor:
    """`gains` points to an item's (modes, nodes), as memory is the short way to a neighbour."""
    node = tl.arange(0, nodes)
    checked = (node >= _FIRST_NODE) & (node + _TAPS <= nodes)
    roughest = tl.zeros([nodes], tl.float32)
    for mode in range(modes):
        difference = tl.zeros([nodes], tl.float32)
        for tap in tl.static_range(_TAPS):
            neighbour = tl.load(gains + mode * nodes + node + tap, checked, other=0.0)
            difference += tl.load(stencil + tap) * neighbour
        roughest = tl.maximum(roughest, tl.abs(difference))
    return tl.max(roughest) > _LIMIT


@triton.jit(do_not_specialize=["max_iter"])
def iterate(
    powers: tl.tensor,
    tols: tl.tensor,
    all_gains: tl.tensor,
    needs_every_bin: tl.tensor,
    frequencies: tl.tensor,
    first_centres: tl.tensor,
    stencil: tl.tensor,
    max_iter: tl.tensor,
    tau: tl.tensor,
    ascends: tl.constexpr,
    on_nodes: tl.constexpr,
    modes: tl.constexpr,
    bins: tl.constexpr,
    block: tl.constexpr,
) -> None:
    """Fill an item's row of `all_gains`, as `modes_numba._iterate` does.

    On the nodes it skips the items that need every bin, and marks those that prove to. Otherwise
    it skips all but these. Frequencies and centres come scaled by sqrt(alpha).
    """
    item = tl.program_id(0).to(tl.int64)
    rough = tl.load(needs_every_bin + item)
    if rough == on_nodes:
        return
    place = tl.arange(0, block)
    inside = place < bins
    power = tl.load(powers + item * bins + place, inside, other=0.0)
    frequency = tl.load(frequencies + place, inside, other=0.0)
    tol = tl.load(tols + item)
    result = all_gains + item * modes * bins

    zeros = tl.zeros([block], tl.float32)
    residual, half_multiplier = zeros + 1, zeros
    # Tuples, since a tensor's rows cannot be indexed. Triton unrolls the loops over them.
    gains: tl.tuple = ()
    centres: tl.tuple = ()
    for mode in tl.static_range(modes):
        gains += (zeros,)
        centres += (tl.load(first_centres + mode),)

    done = 0
    going = done < max_iter
    while going:
        next_check = tl.minimum(done + _INTERVAL, max_iter)
        while going & (done < next_check):
            squared_steps = zeros
            new_gains: tl.tuple = ()
            new_centres: tl.tuple = ()
            for mode in tl.static_range(modes):
                offset = frequency - centres[mode]
                available = residual + gains[mode]
                updated = available / (1 + offset * offset)
                residual = available - updated
                step = updated - gains[mode]
                squared_steps += step * step
                mode_power = power * updated * updated
                # Joined, so that the warps meet once for both sums.
                weight, moment = tl.split(tl.sum(tl.join(mode_power, mode_power * offset), 0))
                new_gains += (updated,)
                # An empty mode stays where it is.
                new_centres += (centres[mode] + moment / tl.where(weight > 0, weight, _INFINITY),)
            gains, centres = new_gains, new_centres
            if ascends:
                ascent = 0.5 * tau * (residual + half_multiplier)
                half_multiplier -= ascent
                residual += ascent
            done += 1
            going = (tl.sum(power * squared_steps) >= tol) & (done < max_iter)

        if on_nodes or not going:
            for mode in tl.static_range(modes):
                tl.store(result + mode * bins + place, gains[mode], inside)
        if on_nodes:
            tl.debug_barrier()  # each thread is about to read what the others have stored
            rough = _is_rough(result, stencil, modes, bins)
            going &= ~rough
    if on_nodes:
        tl.store(needs_every_bin + item, rough)


@lru_cache(maxsize=32)
def _tables(
    bins: int, grid: Grid | None, settings: MvmdSettings, device: torch.device
) -> list[Tensor]:
    """The kernel's frequencies, first centres and stencil. Kept, since an upload waits."""
    scale = np.sqrt(settings.alpha)
    frequencies = grid.frequencies if grid else bin_frequencies(bins)
    tables = (scale * frequencies, scale * settings.initial_centres(), CHECK.stencil)
    return [torch.tensor(table, dtype=torch.float32, device=device) for table in tables]


@lru_cache(maxsize=32)
def _spline_weights(grid: Grid, device: torch.device) -> Tensor:
    """In float64, which neither a caller's TF32 or autocast nor the size of the batch can round."""
    return torch.tensor(grid.weights, dtype=torch.float64, device=device)


def _warps(block: int) -> int:
    """As few as hold the gains without spilling. One, as for the nodes, sums with no barrier."""
    return 1 if block <= 128 else max(2, block // 256)


def _launch(
    power: Tensor,
    tol: Tensor,
    gains: Tensor,
    needs_every_bin: Tensor,
    settings: MvmdSettings,
    grid: Grid | None = None,
) -> None:
    batch, bins = power.shape
    block = triton.next_power_of_2(max(bins, 32))
    # Triton launches on the current GPU, wherever the tensors are.
    with torch.cuda.device_of(power):
        iterate[(batch,)](
            power.contiguous(),
            tol.contiguous(),
            gains,
            needs_every_bin,
            *_tables(bins, grid, settings, power.device),
            max_iter=int(settings.max_iter),
            tau=float(settings.tau),
            ascends=bool(settings.tau),
            on_nodes=grid is not None,
            modes=int(settings.n_modes),
            bins=bins,
            block=block,
            num_warps=_warps(block),
        )


def kernel_gains(power: Tensor, tol: Tensor, settings: MvmdSettings) -> Tensor:
    """As `modes_torch.torch_gains`, for float32."""
    batch, length = power.shape
    if grid := coarse_grid(length, settings):
        weights = _spline_weights(grid, power.device)
        needs_every_bin = has_power_at_the_top(power)
        folded = (power.double() @ weights.T).float()
        at_nodes = power.new_zeros(batch, settings.n_modes, len(weights))
        _launch(folded, tol, at_nodes, needs_every_bin, settings, grid)
        gains = (at_nodes.double() @ weights).float()
    else:
        needs_every_bin = power.new_ones(batch, dtype=torch.bool)
        gains = power.new_empty(batch, settings.n_modes, length)
    _launch(power, tol, gains, needs_every_bin, settings)
    return gains
