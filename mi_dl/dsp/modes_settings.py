"""What the back ends of MVMD share."""

from dataclasses import dataclass

import numpy as np

from mi_dl.argument_checks import check_choice, check_count, check_range


@dataclass(frozen=True)
class MvmdSettings:
    """The checked arguments of `mi_dl.dsp.mvmd`, whose docstring describes them."""

    n_modes: int = 5
    alpha: float = 2000.0
    tau: float = 0.0
    tol: float = 1e-7
    max_iter: int = 499
    exact: bool = True

    def __post_init__(self) -> None:
        for name in ("n_modes", "max_iter"):
            check_count(name, getattr(self, name), 1)
        for name in ("alpha", "tau", "tol"):
            check_range(name, getattr(self, name), 0)
        check_choice("exact", self.exact, (True, False))

    def initial_centres(self) -> np.ndarray:
        """In cycles a sample."""
        return 0.5 * np.arange(self.n_modes) / self.n_modes


def bin_frequencies(length: int) -> np.ndarray:
    """The frequency of each DCT-II coefficient, in cycles a sample."""
    return np.arange(length) / (2 * length)
