"""The layer by which our networks take age and sex."""

import torch
from torch import Tensor, nn

_HIDDEN = 32
_USUAL_AGE, _AGE_SPREAD = 60.0, 20.0


class CovariateLayer(nn.Module):
    """Corrects an embedding by what it and the covariates say together.

    The correction starts at zero, so a network that was trained without it can be given one.
    """

    def __init__(self, width: int, n_covariates: int) -> None:
        super().__init__()
        self.hidden = nn.Linear(width + 2 * n_covariates, _HIDDEN)
        self.correction = nn.Linear(_HIDDEN, width)
        nn.init.zeros_(self.correction.weight)
        nn.init.zeros_(self.correction.bias)

    def forward(self, embedding: Tensor, covariates: Tensor) -> Tensor:
        # Each column is scaled both as an age and as a 0 or 1, so their order needs no setting.
        as_age = (covariates - _USUAL_AGE) / _AGE_SPREAD
        as_flag = 2 * covariates.clamp(max=1) - 1
        together = torch.cat([embedding, as_age, as_flag], dim=1)
        return embedding + self.correction(self.hidden(together).relu())
