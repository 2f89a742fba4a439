"""MVMD in standard ONNX operators: a DCT matrix around a Loop over the real gains."""

import numpy as np

from mi_dl.dsp.beats import BEAT_LENGTH
from mi_dl.dsp.modes_grid import CHECK, MAX_TOP_SHARE, TOP_BINS, Grid, coarse_grid
from mi_dl.dsp.modes_settings import MvmdSettings, bin_frequencies
from mi_dl.graphs.control_flow import choose, loop
from mi_dl.graphs.values import INT, Value, concatenate, maximum, where

_TINY = 1e-30


def _stack(gains: list[Value]) -> Value:
    return concatenate([gain[:, None] for gain in gains], axis=1)


def _total(values: Value) -> Value:
    return values.reduce("Sum", 1, keepdims=True)


def _roughness(gains: Value) -> Value:
    """(beats, modes, nodes) -> (beats, 1)."""
    rows = gains[:, None, :, CHECK.first_node :]
    differences = rows.op("Conv", np.reshape(CHECK.stencil, (1, 1, 1, -1)))
    return abs(differences).op("ReduceMax", [2, 3], keepdims=0)


def _watch_roughness(turn: Value, gains: list[Value], roughest: Value) -> Value:
    due = (turn % CHECK.interval).equals(CHECK.interval - 1)
    return choose(due, lambda: [maximum(roughest, _roughness(_stack(gains)))], [roughest])[0]


def _iterate(power: Value, settings: MvmdSettings, grid: Grid | None) -> tuple[Value, Value]:
    """The gains (beats, modes, bins or nodes), and on a grid the roughest they were on the way."""
    n_modes = settings.n_modes
    # Frequencies and centres are scaled by sqrt(alpha).
    scale = np.sqrt(settings.alpha)
    frequencies = scale * (grid.frequencies if grid else bin_frequencies(BEAT_LENGTH))

    def update_modes(turn: Value, state: list[Value]) -> list[Value]:
        active, residual, half_multiplier, roughest = state[:4]
        gains, centres = state[4 : 4 + n_modes], state[4 + n_modes :]
        changes = []
        for mode, (gain, centre) in enumerate(zip(gains, centres, strict=True)):
            offset, available = frequencies - centre, residual + gain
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
        if grid:
            roughest = _watch_roughness(turn, gains, roughest)
        return [active.sum() > 0, active, residual, half_multiplier, roughest, *gains, *centres]

    zeros = power * 0
    zero_column = _total(zeros)
    start = [zero_column + 1, zeros + 1, zeros, zero_column, *[zeros] * n_modes]
    start += [zero_column + centre for centre in scale * settings.initial_centres()]
    roughest, *gains = loop(settings.max_iter, start, update_modes)[3 : 4 + n_modes]
    return _stack(gains), roughest


def _fast_gains(power: Value, settings: MvmdSettings, grid: Grid) -> Value:
    """Beats that are too sharp for the grid are done again on every bin."""
    weights = power.recorder.value(grid.weights)
    at_nodes, roughest = _iterate(power @ weights.transpose(), settings, grid)
    gains = at_nodes @ weights
    roughest = maximum(roughest, _roughness(at_nodes))
    # Above zero where the top bins have more than their share.
    shares = (np.arange(BEAT_LENGTH) >= BEAT_LENGTH - TOP_BINS) - MAX_TOP_SHARE
    excess = maximum(roughest - CHECK.limit, power @ shares[:, None])

    def mend() -> list[Value]:
        rows = (excess[:, 0] > 0).op("NonZero", dtype=INT).transpose()
        exact, _ = _iterate(power.op("GatherND", rows), settings, None)
        return [gains.op("ScatterND", rows, exact)]

    return choose(excess.max() > 0, mend, [gains])[0]


def mvmd_in_graph(beats: Value, settings: MvmdSettings, keep: int) -> Value:
    """(beats, leads, 651) -> (beats, leads, keep, 651)."""
    phases = np.outer(2 * np.arange(BEAT_LENGTH) + 1, bin_frequencies(BEAT_LENGTH))
    dct = beats.recorder.value(2 * np.cos(np.pi * phases))
    spectra = beats @ dct
    power = spectra.reduce("SumSquare", 1)
    if grid := coarse_grid(BEAT_LENGTH, settings):
        gains = _fast_gains(power, settings, grid)
    else:
        gains, _ = _iterate(power, settings, None)

    # The inverse DCT is the transpose, with the constant term counted once and the rest twice.
    norm = np.full(BEAT_LENGTH, 1 / (2 * BEAT_LENGTH))
    norm[0] /= 2
    return ((spectra * norm)[:, :, None] * gains[:, None, :keep]) @ dct.transpose()
