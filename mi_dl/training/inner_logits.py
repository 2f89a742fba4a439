"""The loss's use of what lies behind a network's result: its members, and its auxiliary heads."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from mi_dl.batches.batch import Batch
from mi_dl.errors import UsageError
from mi_dl.models.network import InnerLogits
from mi_dl.targets.target import Target
from mi_dl.training.losses import mean_loss


def members_behind(logits: Tensor, heard: Sequence[InnerLogits]) -> Tensor:
    """(batch, members, classes), whose mean is `logits`, so that any wrapper's output counts.

    Members stand on their own only if the wrapper has left their mean as it was.
    """
    if len(heard) != 1 or heard[0].members.shape[1] == 1 or heard[0].returned.shape != logits.shape:
        return logits[:, None]
    # Zero where it is used, but the gradient takes this way through the wrapper.
    change = logits - heard[0].returned
    return torch.where((change == 0).all(), heard[0].members + change[:, None], logits[:, None])


def weighted_heads(batch: Any, weights: Mapping[str, float]) -> dict[Target, float]:
    """`weights` are the module's, by the name of each of MI's heads. Any other has its own."""
    if not isinstance(batch, Batch):
        if any(weights.values()):
            raise UsageError(
                "Auxiliary tasks need the batches of BeatDataModule. Set their weights to 0."
            )
        return {}
    each = {head: weights.get(head.name, head.auxiliary) for head in batch.heads}
    return {head: weight for head, weight in each.items() if weight}


def auxiliary_loss(side: Tensor, batch: Any, weights: Mapping[Target, float]) -> Tensor:
    """`side` holds the (batch, members, logits) of an auxiliary head."""
    loss = 0 * side.sum()  # under DDP every weight must get a gradient
    if not weights:
        return loss
    if (len(side), side.shape[-1]) != batch.side.shape:
        raise UsageError(
            f"The auxiliary targets are {tuple(batch.side.shape)}, and the auxiliary head gives "
            f"{(len(side), side.shape[-1])}. Build the network with n_side=data.n_side."
        )
    side = side.float()
    for head, place in batch.heads.places():
        if head in weights:
            own = mean_loss(head.kind, side[..., place], batch.side[:, place])
            loss = loss + weights[head] * own
    return loss
