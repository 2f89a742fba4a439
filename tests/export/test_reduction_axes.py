"""TensorRT takes a reduction's axes only as an initializer."""

from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from exported_models import computed_axes

from mi_dl.cli.main import main
from mi_dl.export.tracing import trace_network
from mi_dl.export.trial_rows import trial_rows
from mi_dl.graphs.control_flow import loop
from mi_dl.graphs.files import make_model
from mi_dl.graphs.values import INT, Recorder
from mi_dl.inference.bundle import PRETRAINED, Bundle
from mi_dl.models.network import NetworkShape
from mi_dl.training.stored_networks import exported_stages

RUN = Path(__file__).parent.parent / "released" / "format-2-resnet-robust"


def run(model, **inputs):
    return onnxruntime.InferenceSession(model.SerializeToString()).run(None, inputs)[0]


@pytest.mark.parametrize("source", [PRETRAINED / "mmdcnn-compact", RUN / "model"])
def test_a_stored_model_is_folded_and_keeps_its_weights_and_predictions(source, tmp_path):
    assert computed_axes(onnx.load(source / "model.onnx").graph)
    assert main(["export", str(source), "--out", str(tmp_path)]) == 0
    for name in ("model.onnx", "network.onnx"):
        assert not computed_axes(onnx.load(tmp_path / name).graph)
    before, after = Bundle(source), Bundle(tmp_path)
    torch.testing.assert_close(
        exported_stages(after)[1], exported_stages(before)[1], rtol=0, atol=0
    )
    rows = np.concatenate(trial_rows(before))
    for ours, theirs in zip(after.score(rows).values(), before.score(rows).values(), strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_every_graph_of_a_run_is_folded(tmp_path):
    assert main(["export", str(RUN), "--out", str(tmp_path), "--fs", "100"]) == 0
    for name in ("model.onnx", "network.onnx", "record.onnx"):
        assert not computed_axes(onnx.load(tmp_path / name).graph)


class Reductions(torch.nn.Linear):
    def forward(self, inputs):
        pooled = inputs.mean(2) + inputs.sum(-1) + inputs.amax(2) + inputs.max(2).values
        pooled = pooled + inputs.std(2) + inputs.logsumexp(2) + inputs.norm(dim=2)
        return super().forward(pooled - inputs.mean((1, 2))[:, None])


def test_the_reductions_of_a_users_network_are_folded():
    network, inputs = Reductions(3, 2).eval(), torch.randn(4, 3, 7)
    model = make_model(trace_network(network, NetworkShape((3, 7), 2)).graph)
    assert not computed_axes(model.graph)
    expected = network(inputs).detach()
    np.testing.assert_allclose(run(model, inputs=inputs.numpy()), expected, atol=1e-5)


def test_axes_are_folded_inside_a_loop_and_left_where_they_depend_on_the_input():
    recorder = Recorder("test")
    given = recorder.input("given")
    (first_axis,) = recorder.emit("Constant", [], [INT], value_int=0)

    def add_the_sum(_, state):
        total = state[0].op("ReduceSum", first_axis.reshape(-1))
        return [recorder.value(True), state[0] + total]

    (summed,) = loop(1, [given], add_the_sum)
    result = summed.op("ReduceMax", (given.size(0) - 1)[None], keepdims=0)
    model = make_model(recorder.finish([given.info(["n", 2])], [result.info()]))
    assert [node.op_type for node in computed_axes(model.graph)] == ["ReduceMax"]
    assert run(model, given=np.float32([[1, 2], [3, 4]])).tolist() == [8, 10]
