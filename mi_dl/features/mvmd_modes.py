"""The MVMD modes of each lead (Karhade et al. 2021)."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from mi_dl.dsp.modes import mvmd
from mi_dl.dsp.modes_settings import MvmdSettings
from mi_dl.errors import UsageError
from mi_dl.features.base import BeatTensor

if TYPE_CHECKING:
    from torch import Tensor

    from mi_dl.graphs.values import Value


@dataclass(frozen=True)
class MvmdModes(BeatTensor):
    """See `mi_dl.dsp.mvmd` for the settings of the decomposition.

    Args:
        keep_modes: Use only the first so many modes; 2 gives the paper's variant.
        exact: On by default, as configs and models that do not name it were made that way.
    """

    name: ClassVar[str] = "mvmd"

    n_modes: int = 5
    alpha: float = 2000.0
    tau: float = 0.0
    tol: float = 1e-7
    max_iter: int = 499
    keep_modes: int | None = None
    exact: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 1 <= self.bands <= self._settings.n_modes:
            raise UsageError(
                f"features.keep_modes must be from 1 to {self.n_modes}, not {self.keep_modes}."
            )

    @property
    def _settings(self) -> MvmdSettings:
        return MvmdSettings(self.n_modes, self.alpha, self.tau, self.tol, self.max_iter, self.exact)

    @property
    def bands(self) -> int:
        return self.n_modes if self.keep_modes is None else self.keep_modes

    def split(self, beats: np.ndarray) -> np.ndarray:
        return mvmd(beats, **asdict(self._settings))[:, :, : self.bands]

    def split_tensor(self, beats: "Tensor") -> "Tensor":
        return mvmd(beats, **asdict(self._settings))[:, :, : self.bands]

    def split_in_graph(self, beats: "Value") -> "Value":
        from mi_dl.features.mvmd_graph import mvmd_in_graph

        return mvmd_in_graph(beats, self._settings, self.bands)
