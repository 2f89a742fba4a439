"""Einthoven's law: any three limb leads are sums of the same two."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from mi_dl.dsp.beats import median
from mi_dl.errors import SignalQualityError
from mi_dl.quality.ecg_likeness import measure_likeness, slow_copy, smooth_and_slope
from mi_dl.records.leads import LIMB_WEIGHTS
from mi_dl.records.record import Record

LAW_WARNING, LAW_REFUSAL, PLANE_REFUSAL = 0.1, 0.6, 0.25
# Leads from different stretches of paper show different beats, and keep the law only roughly.
_PAPER_WARNING = 0.3
# A change of the columns explains a miss above this if it leaves less than this share of it.
LEAST_MISS, LEFT_SHARE = 0.04, 0.33
_SECONDS = 60


def _limbs(record: Record) -> tuple[list[str], np.ndarray]:
    rows = [row for row, lead in enumerate(record.leads) if lead in LIMB_WEIGHTS]
    return [record.leads[row] for row in rows], record.signal[rows]


def _products(signal: np.ndarray, fs: float) -> np.ndarray:
    """(leads, leads): the sums of the products of the slopes, wherever all leads are known."""
    slope = smooth_and_slope(slow_copy(signal, fs)[0])[1].astype(float)
    slope = slope[:, np.isfinite(slope).all(axis=0)]
    return slope @ slope.T


def _miss(products: np.ndarray, leads: Sequence[str]) -> float:
    """The share of the signal that the law leaves unexplained."""
    weights = np.array([LIMB_WEIGHTS[lead] for lead in leads])
    explained = np.trace(np.linalg.solve(weights.T @ weights, weights.T @ products @ weights))
    total = np.trace(products)
    return float(abs(1 - explained / total) ** 0.5) if total else 0.0


def swapped_columns(record: Record, paper: bool) -> dict[str, str]:
    """The two limb leads whose exchange, and no other, mends the law, each with its true name."""
    leads, signal = _limbs(record)
    if len(leads) < 4:  # among three, another exchange always does as well
        return {}
    products = _products(signal[:, : round(_SECONDS * record.fs)], record.fs)
    if not products.diagonal().all():
        return {}
    if (miss := _miss(products, leads)) < (_PAPER_WARNING if paper else LEAST_MISS):
        return {}
    swaps = [{a: b, b: a} for a, b in combinations(leads, 2)]
    left = np.array([_miss(products, [swap.get(lead, lead) for lead in leads]) for swap in swaps])
    best, second = np.sort(left)[:2]
    return swaps[left.argmin()] if best < LEFT_SHARE * miss and 2 * best < second - 1e-3 else {}


def check_einthoven(
    record: Record, peaks: np.ndarray, paper: bool = False, clipped: bool = False
) -> list[str]:
    """Judge the measured limb leads at `peaks`. Those on `paper` or `clipped` are not refused."""
    leads, signal = _limbs(record)
    if len(leads) < 3 or _miss(_products(signal, record.fs), leads) < LEAST_MISS / 2:
        return []
    measures = measure_likeness(signal, record.fs, peaks)
    products = measures.products
    miss = _miss(products, leads)
    # Noise that differs from lead to lead breaks the law a little.
    noise = min(1.5 / max(float(median(measures.contrast, upper=True)), 1), PLANE_REFUSAL)
    if miss <= max(_PAPER_WARNING if paper else LAW_WARNING, noise):
        return []
    cause = f"limb leads {', '.join(leads)} miss I + III = II and its kin by {miss:.0%}"
    advice = ""
    for lead, signs in zip(leads, 1 - 2 * np.eye(len(leads)), strict=True):
        if len(leads) > 3 and _miss(products * np.outer(signs, signs), leads) < LEFT_SHARE * miss:
            advice = f"Lead {lead} has the wrong polarity: negate it, or leave it out"
    # Leads that were scaled one by one still lie in one plane; foreign ones do not.
    off_plane = abs(np.linalg.eigvalsh(products)[:-2].sum() / np.trace(products)) ** 0.5
    if not (clipped or paper) and (miss > LAW_REFUSAL or off_plane > PLANE_REFUSAL):
        advice = advice or "Check the leads' names and order (--leads)"
        raise SignalQualityError(f"Einthoven's law is broken: {cause}. {advice}.")
    advice = advice or "Check the leads' names, order and gains"
    return [f"Einthoven's law is broken: {cause}. {advice}."]
