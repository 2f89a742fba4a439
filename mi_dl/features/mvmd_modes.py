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
    """Multivariate variational mode decomposition (MVMD) splits each beat into modes.

    A mode is a narrow band of frequencies whose centre all leads share. Each mode of each lead is
    one channel (Karhade et al. 2021). The paper states only the number of modes, so the other
    defaults are the example values of MVMD's inventors.

    Args:
        n_modes: Each lead is split into this many modes.
        alpha: This is the penalty on a mode's bandwidth. A larger value gives narrower modes.
        tau: This is the step size of the dual ascent, which forces the modes to add up to the beat.
            With 0, the modes may leave noise out.
        tol: The iteration stops once the summed squared change of the modes' spectra, divided by
            twice the beat's length, is below this value.
        max_iter: The iteration stops after this many updates at the latest.
        keep_modes: The model receives only the first so many modes, and 2 gives the paper's
            variant. With null it receives all.
        exact: If true, the iteration runs on all 651 frequencies. If false, as in the presets, it
            runs on 128 of them and interpolates, which is faster. A beat that proves to need all
            frequencies still gets them, and so does every beat if you change `features.n_modes`,
            `features.alpha` or `features.tau`, or allow more than 499 updates. The default is true
            because older configs and models, which lack this setting, were made that way.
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
