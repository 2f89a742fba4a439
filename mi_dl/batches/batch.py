"""What our loaders yield."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mi_dl.targets.kinds import Kind
from mi_dl.targets.stages import Heads


class SampleWithCovariates(NamedTuple):
    """An item of a dataset with covariates. A DataLoader's batch of these has the same fields."""

    inputs: Tensor
    targets: Tensor
    covariates: Tensor


@dataclass
class Batch:
    """Unpacks as `inputs, targets`, and carries what training and scoring need beside them.

    Attributes:
        targets: (batch, classes) probabilities, which `cross_entropy` takes as they are. For a
            multilabel target they are 1, 0, and -1 where unknown.
        labels: (batch,) the true class, or -1 for several. For multilabel, as `targets`.
        records: (batch,) each sample's place in `BeatDataModule.records`.
        patients: (batch,) whose each sample is, as a number.
        class_weights: (classes,) for the loss; for multilabel (2, classes), without and with each.
        side: (batch, logits) the targets of the auxiliary `heads`, side by side.
        covariates: (batch, covariates) a network's second input, or None if it has none.
        filler: a repeated batch that only keeps the devices in step, and is not to be counted.
        awaits_augmentation: which it gets on the Trainer's device, with these `single_beats`.
            Its transforms then come after that.
    """

    inputs: Tensor
    targets: Tensor
    labels: Tensor
    records: Tensor
    patients: Tensor
    class_weights: Tensor
    side: Tensor
    kind: Kind
    heads: Heads
    covariates: Tensor | None = None
    filler: bool = False
    awaits_augmentation: bool = False
    single_beats: Tensor | None = None

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.inputs, self.targets))

    def __getitem__(self, index: int) -> Tensor:
        return (self.inputs, self.targets)[index]

    def samples(self, index: int | slice) -> tuple[Tensor, ...]:
        inputs, targets = self.inputs[index], self.targets[index]
        if self.covariates is None:
            return inputs, targets
        return SampleWithCovariates(inputs, targets, self.covariates[index])

    def _map(self, change: Callable[[Tensor], Tensor]) -> "Batch":
        fields: dict[str, Any] = {
            name: change(value) if isinstance(value, Tensor) else value
            for name, value in vars(self).items()
        }
        return Batch(**fields)

    def to(self, device: torch.device | str, **options: Any) -> "Batch":
        return self._map(lambda values: to_device(values, torch.device(device)))

    def pin_memory(self) -> "Batch":
        return self._map(Tensor.pin_memory)


def to_device(values: Tensor, device: torch.device) -> Tensor:
    """Through pinned memory for CUDA, so that the copy does not wait for the step before."""
    if device.type == "cuda" and values.device.type == "cpu":
        return values.pin_memory().to(device, non_blocking=True)
    return values.to(device)
