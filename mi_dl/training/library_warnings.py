"""Silence what torch and Lightning say that a user of this package cannot act on."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_LOGGERS = ("pytorch_lightning", "lightning_fabric", "torch.onnx", "onnxscript", "onnx_ir")
_MESSAGES = (
    r".*smaller than the logging interval",  # each epoch's metrics are logged whatever its length
    r".*isinstance\(treespec, LeafSpec\)",
    r".*were assigned during export",  # of any recurrent layer
    r".*`srun` command is available",
    r".*does not have many workers",
    r".*GPU available but not used",
    r"Found \d+ module\(s\) in eval mode",  # as frozen ones must be
    r"TensorFloat32 tensor cores .* not enabled",  # the compiler's advice against 32-true
    # In these two shapes of kernel, the channels-last layout has other strides but the same order.
    r"(?s)Grad strides do not match .*grad\.sizes\(\) = \[\d+, (\d+, 1, 1|1, 1, \d+)\]",
    # Lightning builds DDP on a stream of its own. The streams then wait, but Python does not.
    r"The AccumulateGrad node's stream does not match",
)


@contextmanager
def quiet_libraries() -> Iterator[None]:
    levels = {name: logging.getLogger(name).level for name in _LOGGERS}
    with warnings.catch_warnings():
        for message in _MESSAGES:
            warnings.filterwarnings("ignore", message)
        for name in _LOGGERS:
            logging.getLogger(name).setLevel(logging.ERROR)
        try:
            yield
        finally:
            for name, level in levels.items():
                logging.getLogger(name).setLevel(level)
