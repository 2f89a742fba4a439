"""The representations by name. Each is imported on first use, which keeps prediction light."""

from importlib import import_module

from mi_dl.errors import UsageError, did_you_mean
from mi_dl.features.base import Representation

REPRESENTATIONS = {
    "waveform": "waveform.Waveform",
    "mvmd": "mvmd_modes.MvmdModes",
    "wavelet": "wavelet_bands.WaveletBands",
    "mees": "mees.Mees",
    "obwfb": "obwfb.Obwfb",
    "nonlinear": "nonlinear.Nonlinear",
    "morphology": "morphology.Morphology",
}


def representation_class(name: str) -> type[Representation]:
    if name not in REPRESENTATIONS:
        raise UsageError(f"Unknown features.name '{name}'. {did_you_mean(name, REPRESENTATIONS)}")
    module, _, class_name = REPRESENTATIONS[name].partition(".")
    return getattr(import_module(f"mi_dl.features.{module}"), class_name)
