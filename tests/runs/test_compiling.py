"""`trainer.compile`. Inductor takes minutes, so most tests stop at the graphs that it would get."""

from functools import partial

import pytest
import torch
from processes import assert_same_weights
from small_runs import config, metrics, train
from torch._dynamo.exc import BackendCompilerFailed

import mi_dl
from mi_dl.errors import MiDlError
from mi_dl.models.registry import NETWORKS

# One preset for each architecture.
PRESETS = ["mmdcnn", "mmdcnn-compact", "resnet-vcg-robust", "strip", "morphology"]

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:torch")


@pytest.fixture
def graphs(monkeypatch):
    """Each graph that is compiled. A graph break is an error."""
    found = []

    def backend(graph, inputs):
        found.append(graph)
        return graph.forward

    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=backend, fullgraph=True))
    return found


def test_the_presets_cover_every_architecture(cohort):
    assert len({config(cohort, preset).model.name for preset in PRESETS}) == len(NETWORKS)


@pytest.mark.slow
@pytest.mark.parametrize("preset", PRESETS)
def test_a_stage_is_one_graph_and_gives_the_same_run(cohort, tmp_path, graphs, preset):
    options = {"trainer.max_epochs": 3, "trainer.batch_size": 7, "preprocess.max_beats": 2}
    compiled = train(cohort, tmp_path / "on", preset, options | {"trainer.compile": True})
    assert len(graphs) == 2
    plain = train(cohort, tmp_path / "off", preset, options)
    assert len(graphs) == 2
    assert_same_weights(compiled, plain)
    assert metrics(compiled) == metrics(plain)
    mi_dl.Predictor.load(compiled)


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.slow
def test_a_run_resumes_with_it_on_or_off(cohort, tmp_path, graphs, monkeypatch, first):
    options = {"trainer.batch_size": 500}
    whole = train(cohort, tmp_path / "whole", "morphology", options)
    options["trainer.callbacks"] = {"class_path": "own_code.FailOnce", "init_args": {"steps": [1]}}
    monkeypatch.setenv("FAIL_NOTES", str(tmp_path))
    run = partial(train, cohort, tmp_path / "run", "morphology", resume=True)
    with pytest.raises(ZeroDivisionError):
        run(options | {"trainer.compile": first})
    monkeypatch.delenv("FAIL_NOTES")
    assert_same_weights(run(options | {"trainer.compile": not first}), whole)
    assert len(graphs) == (1 if first else 2)


def test_a_missing_compiler_is_named_with_the_way_on(cohort, tmp_path, monkeypatch):
    def backend(graph, inputs):
        raise RuntimeError("No working C++ compiler found")

    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=backend))
    with pytest.raises(MiDlError, match=r"No working C\+\+.*--trainer\.compile false") as raised:
        train(cohort, tmp_path, "morphology", {"trainer.compile": True})
    assert isinstance(raised.value.__cause__, BackendCompilerFailed)


@pytest.mark.slow
def test_inductor_learns_what_the_plain_network_does(cohort, tmp_path):
    options = {"model.dropout": 0, "model.hidden": "8", "trainer.precision": "32-true"}

    def losses(on):
        run = train(cohort, tmp_path / str(on), "morphology", options | {"trainer.compile": on})
        return [epoch["train_loss"] for epoch in metrics(run)["history"]]

    assert losses(True) == pytest.approx(losses(False), rel=1e-4)
