"""What a representation must provide. Each is a frozen dataclass whose fields are its settings."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

# "joint" is the single network that has the controls as one more class beside the sites.
Stage = Literal["detection", "localization", "joint"]


@dataclass(frozen=True)
class FeatureRows:
    """`values` (rows, features), finite float32, and the R peak (rows,) of each row."""

    values: np.ndarray
    peaks: np.ndarray


class FeatureSet(ABC):
    """Named features, computed in Python both for training and for prediction."""

    name: ClassVar[str]

    @property
    def block(self) -> int:
        """How many consecutive rows share their detection features and so are never split."""
        return 1

    @abstractmethod
    def names(self, leads: Sequence[str]) -> list[str]:
        """Name every column. Raises UsageError when the method cannot work on these leads."""

    def columns(self, stage: Stage, leads: Sequence[str]) -> list[int]:
        """The columns that a stage may use."""
        return list(range(len(self.names(leads))))

    @abstractmethod
    def extract(self, signal: np.ndarray, peaks: np.ndarray, leads: Sequence[str]) -> FeatureRows:
        """Describe the beats at `peaks` of a filtered, gap-free (leads, time) signal at BEAT_FS.

        Every peak has a whole window. A beat that cannot be described is left out, and the
        caller counts and reports it. The number of rows is a multiple of `block`.
        """
