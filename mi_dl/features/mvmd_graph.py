"""MVMD in standard ONNX operators: a DCT matrix around a Loop over the real gains."""

import numpy as np
import onnx

from mi_dl.dsp.beats import BEAT_LENGTH
from mi_dl.dsp.modes_grid import CHECK, MAX_TOP_SHARE, TOP_BINS, Grid, coarse_grid
from mi_dl.dsp.modes_settings import MvmdSettings, bin_frequencies
from mi_dl.features.graph import GraphBuilder, tensor_info

_TINY = 1e-30


def _stack(graph: GraphBuilder, gains: list[str]) -> str:
    return graph.op("Concat", *(graph.op("Unsqueeze", gain, [1]) for gain in gains), axis=1)


def _roughness(graph: GraphBuilder, gains: str) -> str:
    """(beats, modes, nodes) -> (beats, 1)."""
    op = graph.op
    rows = op("Unsqueeze", op("Slice", gains, [CHECK.first_node], [BEAT_LENGTH], [2]), [1])
    differences = op("Conv", rows, np.reshape(CHECK.stencil, (1, 1, 1, -1)))
    return op("ReduceMax", op("Abs", differences), [2, 3], keepdims=0)


def _only_if(
    graph: GraphBuilder, condition: str, branch: GraphBuilder, result: str, otherwise: str
) -> str:
    skipped = GraphBuilder(f"{branch.prefix}/skipped")
    unchanged = skipped.op("Identity", otherwise)
    return graph.op(
        "If",
        condition,
        then_branch=branch.build([], [tensor_info(result, None)]),
        else_branch=skipped.build([], [tensor_info(unchanged, None)]),
    )


def _watch_roughness(body: GraphBuilder, update: str, gains: list[str], roughest: str) -> str:
    check = GraphBuilder(f"{body.prefix}/check")
    checked = check.op("Max", roughest, _roughness(check, _stack(check, gains)))
    due = body.op("Equal", body.op("Mod", update, CHECK.interval), CHECK.interval - 1)
    return _only_if(body, due, check, checked, otherwise=roughest)


def _loop_body(
    body: GraphBuilder, settings: MvmdSettings, grid: Grid | None, power: str, state: list[str]
) -> onnx.GraphProto:
    """One update of every mode. Frequencies and centres are scaled by sqrt(alpha)."""
    op, update = body.op, f"{body.prefix}/update"
    active, residual, half_multiplier, roughest = state[:4]
    gains, centres = state[4 : 4 + settings.n_modes], state[4 + settings.n_modes :]
    frequencies = grid.frequencies if grid else bin_frequencies(BEAT_LENGTH)
    frequency = body.constant(np.sqrt(settings.alpha) * frequencies)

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
        weight = op("ReduceSum", mode_power, [1])
        moment = op("ReduceSum", op("Mul", mode_power, offset), [1])
        # A mode may be empty, and a spline's weights can then take its power below zero.
        shift = op("Where", op("Greater", weight, _TINY), op("Div", moment, weight), 0.0)
        centres[mode] = op("Add", centre, shift)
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
    roughest = _watch_roughness(body, update, gains, roughest) if grid else op("Identity", roughest)

    inputs = [
        tensor_info(update, [], onnx.TensorProto.INT64),
        tensor_info(f"{body.prefix}/go_on", [], onnx.TensorProto.BOOL),
        *(tensor_info(name, None) for name in state),
    ]
    outputs = [
        tensor_info(go_on, [], onnx.TensorProto.BOOL),
        *(
            tensor_info(name, None)
            for name in (active, residual, half_multiplier, roughest, *gains, *centres)
        ),
    ]
    return body.build(inputs, outputs)


def _iterate(
    graph: GraphBuilder, power: str, settings: MvmdSettings, grid: Grid | None
) -> tuple[str, str]:
    """The gains (beats, modes, bins or nodes), and on a grid the roughest they were on the way."""
    op, name = graph.op, f"{graph.prefix}/{'nodes' if grid else 'bins'}"
    zeros = op("Mul", power, 0.0)
    zero_column = op("ReduceSum", zeros, [1])
    centres = np.sqrt(settings.alpha) * settings.initial_centres()
    start = [op("Add", zero_column, 1.0), op("Add", zeros, 1.0), zeros, zero_column]
    start += [zeros] * settings.n_modes + [op("Add", zero_column, centre) for centre in centres]
    state = [f"{name}/state{index}" for index in range(len(start))]
    final = [f"{name}/final{index}" for index in range(len(start))]
    body = _loop_body(GraphBuilder(name), settings, grid, power, state)
    graph.multi_op("Loop", [settings.max_iter, True, *start], final, body=body)
    roughest, *gains = final[3 : 4 + settings.n_modes]
    return _stack(graph, gains), roughest


def _fast_gains(graph: GraphBuilder, power: str, settings: MvmdSettings, grid: Grid) -> str:
    """Beats that are too sharp for the grid are done again on every bin."""
    op = graph.op
    weights = graph.constant(grid.weights)
    at_nodes, roughest = _iterate(
        graph, op("MatMul", power, op("Transpose", weights)), settings, grid
    )
    gains = op("MatMul", at_nodes, weights)
    roughest = op("Max", roughest, _roughness(graph, at_nodes))
    # Above zero where the top bins have more than their share.
    shares = (np.arange(BEAT_LENGTH) >= BEAT_LENGTH - TOP_BINS) - MAX_TOP_SHARE
    excess = op("Max", op("Sub", roughest, CHECK.limit), op("MatMul", power, shares[:, None]))

    again = GraphBuilder(f"{graph.prefix}/again")
    rough = again.op("Greater", again.op("Squeeze", excess, [1]), 0.0)
    rows = again.op("Transpose", again.op("NonZero", rough))
    exact, _ = _iterate(again, again.op("GatherND", power, rows), settings, None)
    mended = again.op("ScatterND", gains, rows, exact)
    any_rough = op("Greater", op("ReduceMax", excess, keepdims=0), 0.0)
    return _only_if(graph, any_rough, again, mended, otherwise=gains)


def add_mvmd(graph: GraphBuilder, beats: str, settings: MvmdSettings, keep: int) -> str:
    """(beats, leads, 651) -> (beats, leads, keep, 651)."""
    op = graph.op
    phases = np.outer(2 * np.arange(BEAT_LENGTH) + 1, bin_frequencies(BEAT_LENGTH))
    dct = graph.constant(2 * np.cos(np.pi * phases))
    spectra = op("MatMul", beats, dct)
    power = op("ReduceSumSquare", spectra, [1], keepdims=0)
    if grid := coarse_grid(BEAT_LENGTH, settings):
        gains = _fast_gains(graph, power, settings, grid)
    else:
        gains, _ = _iterate(graph, power, settings, None)
    gains = op("Unsqueeze", op("Slice", gains, [0], [keep], [1]), [1])

    # The inverse DCT is the transpose, with the constant term counted once and the rest twice.
    norm = np.full(BEAT_LENGTH, 1 / (2 * BEAT_LENGTH))
    norm[0] /= 2
    shaped = op("Mul", op("Unsqueeze", op("Mul", spectra, norm), [2]), gains)
    return op("MatMul", shaped, op("Transpose", dct))
