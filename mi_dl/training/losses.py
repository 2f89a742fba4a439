"""The loss of each kind of target, from (batch, members, classes) logits."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from mi_dl.errors import UsageError
from mi_dl.targets.kinds import Kind

Loss = Callable[[Tensor, Tensor], Tensor]


def _cross_entropy(logits: Tensor, targets: Tensor, weights: Tensor | None) -> Tensor:
    weighted = targets if weights is None else targets * weights
    return -(weighted[:, None] * logits.log_softmax(dim=-1)).sum(dim=-1).mean(dim=1).mean()


def _binary_cross_entropy(logits: Tensor, targets: Tensor, weights: Tensor | None) -> Tensor:
    """The mean over the classes, where an unknown label counts as 0."""
    known, said = (targets >= 0).float(), targets.clamp(min=0)
    if weights is not None:
        known = known * torch.lerp(weights[0].float(), weights[1].float(), said)
    said, known = (one[:, None].expand_as(logits) for one in (said, known))
    return functional.binary_cross_entropy_with_logits(logits, said, known)


def mean_loss(
    kind: Kind, logits: Tensor, targets: Tensor, class_weights: Tensor | None = None
) -> Tensor:
    """Over the batch and the members, each of which is to stand on its own."""
    of = _cross_entropy if kind.exclusive else _binary_cross_entropy
    return of(logits.float(), targets.float(), class_weights)


def probabilities(kind: Kind, logits: Tensor) -> Tensor:
    """(batch, classes), not calibrated."""
    return logits.float().softmax(dim=-1) if kind.exclusive else logits.float().sigmoid()


def hits_and_count(kind: Kind, logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """How many samples are right, of how many. A multilabel one can be right in part."""
    if kind.exclusive:
        chosen = targets.gather(1, logits.argmax(dim=1, keepdim=True))[:, 0]
        return ((chosen == targets.amax(dim=1)) * targets.sum(dim=1)).sum(), targets.sum()
    known = targets >= 0
    right = ((logits > 0) == (targets >= 0.5)) & known
    return (right.sum(dim=1) / known.sum(dim=1).clamp(min=1)).sum(), known.any(dim=1).sum().float()


def own_loss(loss: Loss, members: Tensor, targets: Tensor) -> Tensor:
    """A user's loss, as the mean over the members."""
    first, *others = (loss(logits, targets) for logits in members.float().unbind(dim=1))
    if not isinstance(first, Tensor) or first.ndim:
        raise UsageError(
            "The loss must return one number as a tensor, such as the mean over the batch, not "
            f"{tuple(first.shape) if isinstance(first, Tensor) else first!r}."
        )
    return sum(others, first) / members.shape[1]
