"""`trainer.compile`: the network's training pass through `torch.compile`."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from mi_dl.errors import MiDlError

logger = logging.getLogger(__name__)


@contextmanager
def compiled_pass(
    network: nn.Module, device: torch.device, accumulates: bool
) -> Iterator[Callable[..., Tensor]]:
    """For training batches, which in a run have one size. Scoring is too short to repay compiling.

    The network itself stays as it is, and so do its checkpoints and its export.
    """
    from torch._dynamo.exc import TorchDynamoException  # which takes a second to import

    # A CUDA graph writes each batch's gradients over the last one's, so they cannot be added up.
    in_graphs = device.type == "cuda" and not accumulates
    compiled = torch.compile(network, dynamic=False, mode="reduce-overhead" if in_graphs else None)

    def training_pass(*inputs: Tensor) -> Tensor:
        if in_graphs:
            torch.compiler.cudagraph_mark_step_begin()
        return compiled(*inputs)

    logger.info("Compiling the network, which can make the first step take minutes.")
    try:
        yield training_pass
    except TorchDynamoException as error:
        cause = str(error).strip().partition("\n\n")[0].replace("\n", " ")[:300]
        raise MiDlError(
            f"trainer.compile failed ({cause}). It needs a C++ compiler, and on CUDA also Triton. "
            "Install those, or go on with --resume --trainer.compile false."
        ) from error
    finally:
        # Each fold has its own batch size, and torch stops compiling a function after eight.
        torch.compiler.reset()
