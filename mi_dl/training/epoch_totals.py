"""The sums behind an epoch's loss and accuracy. They stay on the device, so no step waits."""

import math
from typing import Any

import torch
from torch import Tensor

from mi_dl.errors import DataError
from mi_dl.targets.kinds import Kind
from mi_dl.training.losses import hits_and_count


def batch_totals(kind: Kind, loss: Tensor, logits: Tensor, shares: Tensor) -> Tensor:
    """The sum of the loss, whose mean is given, the hits and the samples."""
    return torch.stack(
        [loss.detach() * len(shares), *hits_and_count(kind, logits.detach(), shares)]
    )


def loss_only_totals(loss: Any, samples: int, device: torch.device) -> Tensor:
    """Of a step whose logits are unknown. Its `loss` is a mean, or None."""
    unknown = torch.full((), math.nan, device=device)
    if not isinstance(loss, Tensor):
        return torch.zeros(3, device=device)
    return torch.stack(
        [loss.detach().float() * samples, unknown, torch.full_like(unknown, samples)]
    )


def epoch_figures(part: str, totals: Tensor, epoch: int) -> dict[str, float | None]:
    loss, hits, samples = totals.tolist()
    if not math.isfinite(loss):
        raise DataError(
            f"Training diverged in epoch {epoch}. Start a new run with a "
            "lower trainer.learning_rate, or with trainer.precision 32-true."
        )
    accuracy = hits / samples if samples and math.isfinite(hits) else None
    return {f"{part}_loss": loss / samples if samples else None, f"{part}_accuracy": accuracy}
