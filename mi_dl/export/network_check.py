"""Find out whether a user's network can be trained and exported."""

from pathlib import Path

import numpy as np
import torch
from torch import nn

from mi_dl.config.settings import Config
from mi_dl.errors import UsageError, first_line
from mi_dl.export.tracing import trace_network
from mi_dl.inference.bundle import open_session
from mi_dl.models.network import NetworkShape

# Other than the size that the export is traced with.
_BATCH_SIZES = (1, 5)
_TOLERANCE = 1e-3


def _export_difference(network: nn.Module, shape: NetworkShape) -> float:
    graph = trace_network(network.eval(), shape).SerializeToString()
    session = open_session(graph, Path(type(network).__name__))
    differences = []
    for size in _BATCH_SIZES:
        inputs = shape.trial_inputs(size)
        with torch.no_grad():
            expected = network(*(one.clone() for one in inputs)).numpy()
        feeds = zip(session.get_inputs(), inputs, strict=False)
        (exported,) = session.run(["logits"], {own.name: one.numpy() for own, one in feeds})
        differences.append(np.abs(exported - expected).max() / max(1, np.abs(expected).max()))
    return float(np.max(differences))


@torch.no_grad()
def batch_dependence(name: str, network: nn.Module, shape: NetworkShape) -> str | None:
    """What is wrong, if a sample's result in eval mode depends on the rest of its batch."""
    size = max(_BATCH_SIZES)
    neighbours = [torch.cat([one[:1], 2 * one[1:] + 1]) for one in shape.trial_inputs(size)]
    batches = shape.trial_inputs(size), shape.trial_inputs(size), neighbours
    first, again, other = (network.eval()(*batch)[0] for batch in batches)
    is_random = not torch.equal(first, again)  # which check_exportable names
    if is_random or (other - first).abs().max() <= _TOLERANCE * max(1, first.abs().max()):
        return None
    return (
        f"{name} gives a sample another result in another batch, so the exported model would not "
        "predict what was validated. In eval mode each sample must be taken alone: use "
        "track_running_stats=True in BatchNorm, and take no mean or maximum over the batch."
    )


def check_network(name: str, network: nn.Module, shape: NetworkShape) -> None:
    try:
        network(*shape.trial_inputs(max(_BATCH_SIZES))).sum().backward()
    except Exception as error:  # the network is the user's and may raise anything
        raise UsageError(
            f"{name} cannot be trained ({first_line(error)}). In training too, it must "
            "return one tensor of logits that depends on its parameters."
        ) from error
    check_exportable(name, network, shape)


def check_exportable(name: str, network: nn.Module, shape: NetworkShape) -> None:
    remedy = (
        "Nothing was written. In eval mode, its forward must take any batch size, draw no random "
        "numbers, not branch on values, and use only operators that ONNX has."
    )
    try:
        difference = _export_difference(network, shape)
    except Exception as error:  # as above
        raise UsageError(
            f"{name} cannot be exported to ONNX ({first_line(error)}). {remedy}"
        ) from error
    if not difference <= _TOLERANCE:
        raise UsageError(f"{name} gives other logits in ONNX, by {difference:.2g}. {remedy}")


def check_transforms(config: Config) -> None:
    if config.transforms and config.tensor_shape:
        name = " with ".join(path.class_path for path in config.transforms)
        transforms, shape = config.build_transforms(), NetworkShape(config.tensor_shape, 0)
        check_exportable(name, transforms, shape)
        if fault := batch_dependence(name, transforms, shape):
            raise UsageError(fault)
