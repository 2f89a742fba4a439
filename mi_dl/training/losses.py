"""The loss of a batch, which may be one of ours or any pair of inputs and targets."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor
from torch.nn import functional

from mi_dl.batches.batch import Batch
from mi_dl.errors import UsageError

Loss = Callable[[Tensor, Tensor], Tensor]
SIDE_TASKS = ("site_task", "finding_task", "side_task")


def inputs_and_targets(batch: Any) -> tuple[Any, Tensor]:
    if isinstance(batch, Batch | list | tuple):
        inputs, *rest = batch
        if rest and isinstance(rest[0], Tensor):
            return inputs, rest[0]
    raise UsageError(
        f"A batch must be (inputs, targets), with the targets in a tensor, not this "
        f"{type(batch).__name__}. Return such pairs from the Dataset, or give a collate_fn."
    )


def as_probabilities(targets: Tensor, logits: Any, network: str) -> Tensor:
    """(batch, classes), from class indices or from probabilities. Checks the `logits` too."""
    indices = targets.ndim == 1 and not targets.is_floating_point()
    if not indices and targets.ndim != 2:
        raise UsageError(
            "Targets must be class indices, as whole numbers of shape (batch,), or probabilities "
            f"of shape (batch, classes), not {targets.dtype} of {tuple(targets.shape)}."
        )
    found = tuple(logits.shape) if isinstance(logits, Tensor) else f"a {type(logits).__name__}"
    classes = (
        max(2, logits.shape[-1]) if indices and isinstance(found, tuple) else targets.shape[-1]
    )
    if found != (len(targets), classes):
        raise UsageError(
            f"{network} must return logits of shape {(len(targets), classes)}, one for each "
            f"class, not {found}."
        )
    return functional.one_hot(targets.long(), classes).float() if indices else targets.float()


def _cross_entropy(logits: Tensor, targets: Tensor) -> Tensor:
    """Of each sample, as the mean over the members of (batch, members, classes) logits."""
    return -(targets[:, None] * logits.float().log_softmax(dim=-1)).sum(dim=-1).mean(dim=1)


def _binary_cross_entropy(logits: Tensor, targets: Tensor) -> Tensor:
    """The mean over (batch, members, labels) logits, where an unknown label counts as 0."""
    said = targets[:, None].expand_as(logits)
    return functional.binary_cross_entropy_with_logits(
        logits, said.clamp(min=0), (said >= 0).float()
    )


def weighted_cross_entropy(members: Tensor, probabilities: Tensor, batch: Any) -> Tensor:
    """Of each sample. Only our own batches have class weights."""
    weighted = probabilities * batch.class_weights if isinstance(batch, Batch) else probabilities
    return _cross_entropy(members, weighted)


def own_loss(loss: Loss, members: Tensor, targets: Tensor) -> Tensor:
    """The mean over the members, each of which is to stand on its own."""
    first, *others = (loss(logits, targets) for logits in members.float().unbind(dim=1))
    if not isinstance(first, Tensor) or first.ndim:
        raise UsageError(
            "The loss must return one number as a tensor, such as the mean over the batch, not "
            f"{tuple(first.shape) if isinstance(first, Tensor) else first!r}."
        )
    return sum(others, first) / members.shape[1]


def side_loss(side: Tensor, batch: Any, weights: Mapping[str, float]) -> Tensor:
    """`side` holds the sites' logits, then the findings', then the statements'."""
    loss = 0 * side.sum()  # under DDP every weight must get a gradient
    if not any(weights[name] for name in SIDE_TASKS):
        return loss
    if not isinstance(batch, Batch):
        raise UsageError("Side tasks need the batches of BeatDataModule. Set their weights to 0.")
    tasks = batch.sites, batch.findings, batch.statements
    parts = side.float().split([targets.shape[1] for targets in tasks], dim=-1)
    for name, targets, logits in zip(SIDE_TASKS, tasks, parts, strict=True):
        if targets.shape[1] and weights[name]:
            of = _cross_entropy if name == "site_task" else _binary_cross_entropy
            loss = loss + weights[name] * of(logits, targets).mean()
    return loss
