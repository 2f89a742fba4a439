"""python run_graph.py RUNTIME GRAPH INPUTS.npz OUTPUTS.npz, in an environment without mi_dl.

Each array of INPUTS is one call, in order, of one loaded graph. OUTPUTS has "<call>/<output>".
"""

import sys
from importlib.util import find_spec

import numpy as np


def in_onnxruntime(path):
    import onnxruntime

    assert onnxruntime.__version__.startswith("1.17."), onnxruntime.__version__
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
    (given,), names = session.get_inputs(), [output.name for output in session.get_outputs()]
    return lambda array: dict(zip(names, session.run(None, {given.name: array}), strict=True))


def in_openvino(path):
    assert not find_spec("openvino_telemetry"), "install OpenVINO with --no-deps"
    import openvino

    # Or it computes in bfloat16 where the CPU has that.
    settings = {"INFERENCE_PRECISION_HINT": "f32", "INFERENCE_NUM_THREADS": 1}
    model = openvino.Core().compile_model(path, "CPU", settings)
    return lambda array: {
        name: result for output, result in model(array).items() for name in output.names
    }


def main(runtime, graph, inputs, outputs):
    run = {"onnxruntime-1.17": in_onnxruntime, "openvino": in_openvino}[runtime](graph)
    with np.load(inputs) as calls:
        results = {
            f"{call}/{name}": result
            for call, array in enumerate(calls.values())
            for name, result in run(array).items()
        }
    np.savez(outputs, **results)


if __name__ == "__main__":
    main(*sys.argv[1:])
