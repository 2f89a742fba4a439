"""MVMD in standard ONNX operators: a DCT matrix around Loops over the real gains.

There is no If here on purpose. OpenVINO loads one, but returns stale memory for it whenever a
batch is larger than those before.
"""

from collections.abc import Callable

import numpy as np

from mi_dl.dsp.beats import BEAT_LENGTH
from mi_dl.dsp.modes_grid import CHECK, MAX_TOP_SHARE, TOP_BINS, Grid, coarse_grid
from mi_dl.dsp.modes_settings import MvmdSettings, bin_frequencies
from mi_dl.graphs.control_flow import loop
from mi_dl.graphs.values import INT, Value, concatenate, maximum, minimum, where

_TINY = 1e-30
# The state is: active, residual, half the multiplier, each mode's gain, each mode's centre.
# Each is (beats, 1) or (beats, frequencies).
_FIRST_GAIN, _STATE_RANK = 3, 2


def _total(values: Value) -> Value:
    return values.reduce("Sum", 1, keepdims=True)


def _gains(state: list[Value], settings: MvmdSettings) -> Value:
    """(beats, modes, frequencies)."""
    return concatenate([gain[:, None] for gain in state[_FIRST_GAIN:][: settings.n_modes]], axis=1)


def _roughness(gains: Value) -> Value:
    """(beats, modes, nodes) -> (beats, 1)."""
    rows = gains[:, None, :, CHECK.first_node :]
    differences = rows.op("Conv", np.reshape(CHECK.stencil, (1, 1, 1, -1)))
    return abs(differences).op("ReduceMax", [2, 3], keepdims=0)


def _first_state(power: Value, settings: MvmdSettings) -> list[Value]:
    zeros = power * 0
    zero_column = _total(zeros)
    # Frequencies and centres are scaled by sqrt(alpha).
    centres = [zero_column + at for at in np.sqrt(settings.alpha) * settings.initial_centres()]
    return [zero_column + 1, zeros + 1, zeros, *[zeros] * settings.n_modes, *centres]


def _update(
    power: Value, frequencies: np.ndarray, settings: MvmdSettings
) -> Callable[[Value, list[Value]], list[Value]]:
    """The body of a loop that updates every mode once a turn."""

    def update(_: Value, state: list[Value]) -> list[Value]:
        active, residual, half_multiplier, *modes = state
        gains, centres = modes[: settings.n_modes], modes[settings.n_modes :]
        changes = []
        for mode, (gain, centre) in enumerate(zip(gains, centres, strict=True)):
            offset, available = np.sqrt(settings.alpha) * frequencies - centre, residual + gain
            # `active` is 0 for a beat that has converged, so it stays as it is while others go on.
            step = (available / (offset.square() + 1) - gain) * active
            gains[mode] = gain + step
            residual = available - gains[mode]
            mode_power = gains[mode].square() * power
            weight, moment = _total(mode_power), _total(mode_power * offset)
            # A mode may be empty, and a spline's weights can then take its power below zero.
            centres[mode] = centre + where(weight > _TINY, moment / weight, 0)
            changes.append(step.square())

        if settings.tau:
            ascent = (residual + half_multiplier) * (active * (0.5 * settings.tau))
            half_multiplier, residual = half_multiplier - ascent, residual + ascent
        change = _total(changes[0].op("Sum", *changes[1:]) * power)
        active *= change >= settings.tol * 2 * BEAT_LENGTH
        return [active.sum() > 0, active, residual, half_multiplier, *gains, *centres]

    return update


def _exact_gains(power: Value, settings: MvmdSettings) -> Value:
    update = _update(power, bin_frequencies(BEAT_LENGTH), settings)
    state = loop(settings.max_iter, _first_state(power, settings), update, _STATE_RANK)
    return _gains(state, settings)


def _gains_at_nodes(power: Value, settings: MvmdSettings, grid: Grid) -> tuple[Value, Value]:
    """With the roughest that they were on the way, (beats, 1)."""
    update = _update(power, grid.frequencies, settings)

    def update_and_check(interval: Value, before: list[Value]) -> list[Value]:
        *state, roughest = before
        turns = minimum(settings.max_iter - interval * CHECK.interval, CHECK.interval)
        state = loop(turns, state, update, _STATE_RANK)
        return [state[0].sum() > 0, *state, maximum(roughest, _roughness(_gains(state, settings)))]

    start = [*_first_state(power, settings), _total(power * 0)]
    intervals = -(-settings.max_iter // CHECK.interval)
    *state, roughest = loop(intervals, start, update_and_check, _STATE_RANK)
    return _gains(state, settings), roughest


def _fast_gains(power: Value, settings: MvmdSettings, grid: Grid) -> Value:
    """Beats that are too sharp for the grid, usually none, are done again on every bin."""
    at_nodes, roughest = _gains_at_nodes(power @ grid.weights.T, settings, grid)
    # Above zero where the top bins have more than their share.
    shares = (np.arange(BEAT_LENGTH) >= BEAT_LENGTH - TOP_BINS) - MAX_TOP_SHARE
    excess = maximum(roughest - CHECK.limit, power @ shares[:, None])
    rows = (excess[:, 0] > 0).op("NonZero", dtype=INT).transpose()
    exact = _exact_gains(power.op("GatherND", rows), settings)
    return (at_nodes @ grid.weights).op("ScatterND", rows, exact)


def mvmd_in_graph(beats: Value, settings: MvmdSettings, keep: int) -> Value:
    """(beats, leads, 651) -> (beats, leads, keep, 651)."""
    phases = np.outer(2 * np.arange(BEAT_LENGTH) + 1, bin_frequencies(BEAT_LENGTH))
    dct = 2 * np.cos(np.pi * phases)
    spectra = beats @ dct
    power = spectra.reduce("SumSquare", 1)
    grid = coarse_grid(BEAT_LENGTH, settings)
    gains = _fast_gains(power, settings, grid) if grid else _exact_gains(power, settings)

    # The inverse DCT is the transpose, with the constant term counted once and the rest twice.
    # It is stored apart, as OpenVINO confuses a square constant with the Transpose of it.
    norm = np.full(BEAT_LENGTH, 1 / (2 * BEAT_LENGTH))
    norm[0] /= 2
    return (spectra[:, :, None] * gains[:, None, :keep]) @ (dct * norm).T
