"""A batch as `StageModule` takes it: one of ours, or any pair of inputs and targets."""

from typing import Any

from torch import Tensor
from torch.nn import functional

from mi_dl.batches.batch import Batch, SampleWithCovariates
from mi_dl.errors import UsageError
from mi_dl.targets.kinds import Kind

# Wide enough for probabilities in bfloat16.
_LARGEST_SUM = 1.02


def inputs_and_targets(batch: Any) -> tuple[Any, Tensor]:
    if isinstance(batch, Batch) and not batch.targets.shape[-1]:
        raise UsageError(
            "This data has no labels, so StageModule has nothing to learn. Pretrain on "
            "batch.inputs in a LightningModule or a loop of your own."
        )
    if isinstance(batch, Batch | list | tuple):
        inputs, *rest = batch
        if rest and isinstance(rest[0], Tensor):
            return inputs, rest[0]
    raise UsageError(
        f"A batch must be (inputs, targets), with the targets in a tensor, not this "
        f"{type(batch).__name__}. Return such pairs from the Dataset, or give a collate_fn."
    )


def network_inputs(batch: Any) -> tuple[Any, ...]:
    """The arguments of the network's forward pass. `batch` may be the inputs alone."""
    if isinstance(batch, Batch | SampleWithCovariates) and batch.covariates is not None:
        return batch.inputs, batch.covariates
    return (batch if isinstance(batch, Tensor) else batch[0],)


def as_shares(kind: Kind, targets: Tensor, logits: Any, network: str) -> Tensor:
    """(batch, classes), as `Labels.shares`, also from class indices. Checks the `logits` too."""
    indices = kind.exclusive and targets.ndim == 1 and not targets.is_floating_point()
    if not indices and targets.ndim != 2:
        allowed = "class indices, as whole numbers of shape (batch,), or probabilities"
        raise UsageError(
            f"Targets must be {allowed if kind.exclusive else '1, 0 and -1 for unknown,'} of shape "
            f"(batch, classes), not {targets.dtype} of {tuple(targets.shape)}."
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
    if indices:
        return functional.one_hot(targets.long(), classes).float()
    return targets.float() if kind.exclusive else targets.float().nan_to_num(-1)


def is_multi_hot(kind: Kind, batch: Any, targets: Tensor) -> bool:
    """Whether targets that are to have one class a sample have several. Ours are not looked at."""
    if isinstance(batch, Batch) or not kind.exclusive or targets.ndim != 2:
        return False
    return bool(((targets.float().sum(dim=1) > _LARGEST_SUM) | (targets < 0).any(dim=1)).any())
