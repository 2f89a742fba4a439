"""The detector of `dsp.r_peaks`. Rows of zeros have no vote."""

import numpy as np

from mi_dl.dsp import r_peaks as rules
from mi_dl.dsp.filters import Band, rate_ratio
from mi_dl.export.record_graph.filters import close_the_loop, filter_loop, moving_sum
from mi_dl.export.record_graph.statistics import around, at_least, blocks, median, ranked
from mi_dl.graphs.values import Value, arange, concatenate, maximum, minimum, where

_TINY = 1e-20
# Each settles one more of a row of ever weaker complexes; the lowest threshold ends such a row.
_T_WAVE_ROUNDS = 4


def _block_maxima(rows: Value) -> Value:
    maxima = blocks(rows, rules.LEVEL_BLOCK).max(2)
    last = rows[:, (maxima.size() - 1) * rules.LEVEL_BLOCK :].max(1)
    return concatenate([maxima[:, :-1], last[:, None]], axis=1)


def _qrs_envelope(band: Value) -> Value:
    energy = (band[:, 2:] - band[:, :-2]).square().pad(1, 1)
    envelopes = moving_sum(energy, rules.INTEGRATION).sqrt()
    height, floor = median(_block_maxima(envelopes)), median(envelopes[:, ::8])
    clarity = minimum(height / (floor + 1e-3 * height + _TINY), rules.MAX_CLARITY)
    weight = clarity.square() * (height > 1e-4 * height.max())
    votes = minimum(envelopes, rules.MAX_VOTE * height[:, None])
    return (weight / (weight.sum() * height + _TINY)) @ votes


def _candidates(envelope: Value) -> Value:
    """Never none: the highest sample is one."""
    reach, time = rules.REFRACTORY, envelope.size()
    padded = envelope.pad(reach, reach)[None, None]
    highest = padded.op("MaxPool", kernel_shape=[reach]).reshape(-1)
    tops = (envelope > highest[:time]) & (envelope >= highest[reach + 1 :])
    return (tops | arange(time).equals(envelope.argmax())).nonzero()


def _thresholds(envelope: Value, candidates: Value) -> Value:
    maxima = _block_maxima(envelope[None])
    lows = ranked(blocks(envelope[None], rules.LEVEL_BLOCK)[:, :, ::4], rules.LEVEL_BLOCK // 16)
    span = minimum(maxima.size(), rules.LEVEL_BLOCKS)
    windows = arange(maxima.size() - span + 1)[:, None] + arange(span)
    levels = median(concatenate([maxima, lows]).take(windows, axis=1))
    threshold = np.array([rules.THRESHOLD, 1 - rules.THRESHOLD]) @ levels
    nearest = candidates // rules.LEVEL_BLOCK - span // 2
    return maximum(threshold.take_clipped(nearest), rules.MIN_THRESHOLD)


def _without_other_waves(times: Value, heights: Value) -> Value:
    """Which are no T or P wave. Candidates lie so far apart that only neighbours are close."""
    close = times - times.pad(1, 0, -rules.T_WAVE_REACH)[:-1] < rules.T_WAVE_REACH
    before = heights.pad(1, 0)[:-1]
    weak = close & (heights < rules.T_WAVE_SHARE * before)
    t_wave = weak
    for _ in range(_T_WAVE_ROUNDS):
        t_wave = weak & ~t_wave.pad(1, 0)[:-1]
    p_wave = (close & (before < rules.P_WAVE_SHARE * heights)).pad(0, 1)[1:]
    return ~(t_wave | p_wave)


def _select_complexes(envelope: Value) -> Value:
    candidates = _candidates(envelope)
    heights, thresholds = envelope.take(candidates), _thresholds(envelope, candidates)
    high = (heights > thresholds) | heights.equals(heights.max())
    kept = _without_other_waves(candidates.compress(high), heights.compress(high))
    accepted = high & kept.take_clipped(high.cumsum() - 1)

    times, gap = candidates.compress(accepted), accepted.cumsum()
    left, right = times.take_clipped(gap - 1), times.take_clipped(gap)
    usual = median(at_least(times[1:] - times[:-1], 1, 0).astype(envelope.dtype))
    missed = (
        (right - left > rules.SEARCH_BACK_GAP * usual)
        & (heights > rules.SEARCH_BACK_SHARE * thresholds)
        & (minimum(candidates - left, right - candidates) >= rules.T_WAVE_REACH)
        & (times.size() >= 3)
    )
    best = (0 * heights).pad(0, 1).op("ScatterElements", gap, heights * missed, reduction="max")
    return candidates.compress(accepted | (missed & heights.equals(best.take(gap))))


def _interpolated_argmax(rows: Value) -> Value:
    top = rows[:, 1:-1].argmax() + 1
    three = rows.take_along(around(top, 1))
    curvature = minimum(three @ np.array([1.0, -2, 1]), -_TINY)
    return top + (three @ np.array([0.5, 0, -0.5]) / curvature).clip(-1, 1)


def _fiducials(complexes: Value, width: int) -> Value:
    """`complexes` is (beats, width x leads)."""
    complexes = complexes.reshape(0, width, -1)
    apex = _interpolated_argmax(complexes.reduce("SumSquare", 2))
    slope = (complexes[:, 1:] - complexes[:, :-1]).reduce("SumSquare", 2).sqrt()
    middle = slope @ (np.arange(width - 1) + 0.5) / maximum(slope.sum(1), _TINY)
    return minimum(apex, middle + rules.MAX_APEX_DELAY)


def _align(shape: Value, complexes: Value) -> Value:
    reach, width = rules.QRS_HALF_WIDTH + rules.MAX_SHIFT, 2 * rules.QRS_HALF_WIDTH + 1
    spans = shape.transpose().take_clipped(around(complexes, reach))
    windows = np.arange(2 * rules.MAX_SHIFT + 1)[:, None] + np.arange(width)
    shifted = spans.take(windows, axis=1).reshape(0, 0, -1)  # (beats, shifts, width x leads)

    aligned = unshifted = shifted[:, rules.MAX_SHIFT]
    for _ in range(2):
        template = median(aligned.transpose())
        shifts = _interpolated_argmax(shifted @ template)
        aligned = shifted.op("GatherND", shifts.rint()[:, None], batch_dims=1)
    energies = aligned.reduce("SumSquare", 1) * template.reduce("SumSquare", 0)
    unlike = aligned @ template < rules.MIN_SIMILARITY * energies.sqrt()
    fiducials = _fiducials(concatenate([template[None], unshifted]), width)
    marks = where(unlike, rules.MAX_SHIFT + fiducials[1:], shifts + fiducials[0])
    return complexes + marks - reach


def locate_r_peaks(signal: Value, fs: float) -> Value:
    """In fractional samples of (leads, time), which lasts two seconds or more."""
    bands: list[Band] = [rules.QRS_BAND_HZ, rules.SHAPE_BAND_HZ]
    time = signal.size()
    loop = close_the_loop(signal - signal[:, :1], fs, rules.FS, bands)
    band, shape = (filter_loop(loop, time, fs, rules.FS, one) for one in bands)
    marks = _align(shape, _select_complexes(_qrs_envelope(band))) / float(rate_ratio(fs, rules.FS))
    return marks.compress((marks >= 0) & (marks <= time - 1))
