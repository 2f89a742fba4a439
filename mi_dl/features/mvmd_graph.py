"""MVMD in standard ONNX operators: a DCT matrix around a Loop over the real gains."""

import numpy as np
import onnx

from mi_dl.dsp.beats import BEAT_LENGTH
from mi_dl.dsp.modes_settings import MvmdSettings, bin_frequencies
from mi_dl.features.graph import GraphBuilder, tensor_info

_TINY = 1e-30


def _loop_body(settings: MvmdSettings, power: str, state: list[str]) -> onnx.GraphProto:
    """One update of every mode. Frequencies and centres are scaled by sqrt(alpha)."""
    body = GraphBuilder("mvmd")
    op = body.op
    active, residual, half_multiplier = state[:3]
    gains, centres = state[3 : 3 + settings.n_modes], state[3 + settings.n_modes :]
    frequency = body.constant(np.sqrt(settings.alpha) * bin_frequencies(BEAT_LENGTH))

    changes = []
    for mode, (gain, centre) in enumerate(zip(gains, centres, strict=True)):
        offset = op("Sub", frequency, centre)
        available = op("Add", residual, gain)
        proposed = op("Div", available, op("Add", op("Mul", offset, offset), 1.0))
        # `active` is 0 for a beat that has converged, so it stays as it is while others go on.
        step = op("Mul", op("Sub", proposed, gain), active)
        gains[mode] = op("Add", gain, step)
        residual = op("Sub", available, gains[mode])
        mode_power = op("Mul", op("Mul", gains[mode], gains[mode]), power)
        weight = op("Max", op("ReduceSum", mode_power, [1]), _TINY)
        moment = op("ReduceSum", op("Mul", mode_power, offset), [1])
        centres[mode] = op("Add", centre, op("Div", moment, weight))
        changes.append(op("Mul", step, step))

    if settings.tau:
        rate = op("Mul", active, 0.5 * settings.tau)
        ascent = op("Mul", op("Add", residual, half_multiplier), rate)
        half_multiplier, residual = op("Sub", half_multiplier, ascent), op("Add", residual, ascent)
    else:
        half_multiplier = op("Identity", half_multiplier)
    change = op("ReduceSum", op("Mul", op("Sum", *changes), power), [1])
    moving = op("GreaterOrEqual", change, float(settings.tol * 2 * BEAT_LENGTH))
    active = op("Mul", active, op("Cast", moving, to=onnx.TensorProto.FLOAT))
    go_on = op("Greater", op("ReduceSum", active, keepdims=0), 0.0)

    inputs = [
        tensor_info("mvmd/update", [], onnx.TensorProto.INT64),
        tensor_info("mvmd/go_on", [], onnx.TensorProto.BOOL),
        *(tensor_info(name, None) for name in state),
    ]
    outputs = [
        tensor_info(go_on, [], onnx.TensorProto.BOOL),
        *(
            tensor_info(name, None)
            for name in (active, residual, half_multiplier, *gains, *centres)
        ),
    ]
    return body.build(inputs, outputs)


def add_mvmd(graph: GraphBuilder, beats: str, settings: MvmdSettings, keep: int) -> str:
    """(beats, leads, 651) -> (beats, leads, keep, 651)."""
    op = graph.op
    phases = np.outer(2 * np.arange(BEAT_LENGTH) + 1, bin_frequencies(BEAT_LENGTH))
    dct = graph.constant(2 * np.cos(np.pi * phases))
    spectra = op("MatMul", beats, dct)
    power = op("ReduceSumSquare", spectra, [1], keepdims=0)

    zeros = op("Mul", power, 0.0)
    zero_column = op("ReduceSum", zeros, [1])
    centres = np.sqrt(settings.alpha) * settings.initial_centres()
    start = [op("Add", zero_column, 1.0), op("Add", zeros, 1.0), zeros]
    start += [zeros] * settings.n_modes + [op("Add", zero_column, centre) for centre in centres]
    state = [f"mvmd/state{index}" for index in range(len(start))]
    final = [f"mvmd/final{index}" for index in range(len(start))]
    body = _loop_body(settings, power, state)
    graph.multi_op("Loop", [settings.max_iter, True, *start], final, body=body)

    gains = op("Concat", *(op("Unsqueeze", gain, [1, 2]) for gain in final[3 : 3 + keep]), axis=2)
    # The inverse DCT is the transpose, with the constant term counted once and the rest twice.
    norm = np.full(BEAT_LENGTH, 1 / (2 * BEAT_LENGTH))
    norm[0] /= 2
    shaped = op("Mul", op("Unsqueeze", op("Mul", spectra, norm), [2]), gains)
    return op("MatMul", shaped, op("Transpose", dct))
