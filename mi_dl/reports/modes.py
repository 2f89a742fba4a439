"""The modes or sub-bands into which a model splits each lead."""

from dataclasses import dataclass

import numpy as np
from markupsafe import Markup

from mi_dl.dsp.beats import BEAT_LENGTH
from mi_dl.errors import full_install_advice
from mi_dl.features.base import BeatTensor
from mi_dl.features.registry import from_section
from mi_dl.features.waveform import Waveform
from mi_dl.features.wavelet_bands import WaveletBands
from mi_dl.inference.bundle import Bundle
from mi_dl.reports import svg

_WIDTH, _LEFT, _ROW = 300, 74, 44
_MOST_GAIN = 99


@dataclass(frozen=True)
class Modes:
    title: str
    images: dict[str, Markup]
    absence: str = ""


def _names(tensor: BeatTensor) -> tuple[str, list[str]]:
    if isinstance(tensor, WaveletBands):
        details = [f"D{tensor.levels - band}" for band in range(tensor.bands - 1)]
        return f"Wavelet bands ({tensor.wavelet})", [f"A{tensor.levels}", *details]
    return f"{tensor.name.upper()} modes", [f"mode {band + 1}" for band in range(tensor.bands)]


def draw_modes(bundle: Bundle, beat: np.ndarray) -> Modes | None:
    """Split a preprocessed (leads, 651) beat as the model does; None if it does not."""
    tensor = from_section(bundle.description.features)
    if not isinstance(tensor, BeatTensor) or isinstance(tensor, Waveform):
        return None
    title, names = _names(tensor)
    try:
        rows = np.concatenate([beat[:, None], tensor.split(beat[None])[0]], axis=1)
    except ModuleNotFoundError as error:
        if not (advice := full_install_advice("Drawing them", error)):
            raise
        return Modes(title, {}, advice)
    sizes = np.abs(rows).max(axis=(0, 2)).clip(min=1e-9)
    # Fast modes are tiny beside the beat, so each is enlarged, alike in all leads.
    gains = np.floor(sizes.max() / sizes).clip(1, _MOST_GAIN)
    labels = [
        name + (f" \N{MULTIPLICATION SIGN}{gain:.0f}" if gain > 1 else "")
        for name, gain in zip(["beat", *names], gains, strict=True)
    ]
    scales = 0.55 * _ROW * gains / sizes.max()
    x = np.linspace(_LEFT, _WIDTH, BEAT_LENGTH)

    images = {}
    for lead, own in zip(bundle.description.preprocessing.leads, rows, strict=True):
        if not own.any():  # a missing lead
            continue
        parts = []
        for index, (label, row) in enumerate(zip(labels, scales[:, None] * own, strict=True)):
            zero, css = _ROW * (index + 0.6), "thin colour-0" if index else "thin"
            parts += [svg.text("", label, 0, zero + 4), svg.curve(css, x[::2], zero - row[::2])]
        height = _ROW * (len(labels) + 0.2)
        images[lead] = svg.drawing("modes", f"{title} of {lead}", _WIDTH, height, *parts)
    return Modes(title, images)
