"""Tracing takes most of a tiny run, so each architecture is traced once for all test processes.

Every export still checks its graph against torch.
"""

import functools
import hashlib
from contextlib import suppress

import onnx

from mi_dl.export import model_graph
from mi_dl.export.tracing import trace_network
from mi_dl.storage import write_bytes

FOLDER_VARIABLE = "MI_DL_TEST_TRACES"


def _trace_once(folder, network, shape):
    inner = getattr(network, "network", network)
    if not type(inner).__module__.startswith("mi_dl.models."):
        return trace_network(network, shape)
    weights = {k.removeprefix("network."): v for k, v in network.state_dict().items()}
    plain = [v for v in vars(inner).values() if isinstance(v, int | float | tuple)]
    key = repr((network, shape, plain, [(k, v.shape) for k, v in weights.items()]))
    path = folder / f"{hashlib.sha256(key.encode()).hexdigest()}.onnx"
    if not path.exists():
        write_bytes(path, trace_network(network, shape).SerializeToString())
    model = onnx.load(path)
    for tensor in model.graph.initializer:
        if tensor.name in weights:
            tensor.CopyFrom(onnx.numpy_helper.from_array(weights[tensor.name].numpy(), tensor.name))
    return model


def install(folder):
    model_graph.trace_network = functools.partial(_trace_once, folder)
    # torch would parse the source of all its operators again for each trace. This only saves time,
    # so the tests go on without it if torch moves these private names.
    with suppress(ImportError, AttributeError):
        from torch.onnx._internal.exporter._registration import ONNXRegistry

        ONNXRegistry.from_torchlib = staticmethod(functools.cache(ONNXRegistry.from_torchlib))
