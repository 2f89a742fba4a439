"""Modules without trained weights that scale or filter a batch of (batch, channels, time)."""

from mi_dl.transforms.notch import Notch
from mi_dl.transforms.scaling import MinMax, ZScore

__all__ = ["MinMax", "Notch", "ZScore"]
