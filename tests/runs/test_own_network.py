"""A user's network by import path, and who may name one."""

import json
import shutil
import subprocess
from pathlib import Path

import own_code
import pytest
import torch
from small_runs import MI_DL, metrics, train

import mi_dl
from mi_dl.cli.main import main
from mi_dl.errors import UsageError

TINY = {"model.name": "own_code.Tiny", "model.init_args.width": 4}


@pytest.fixture(scope="module")
def own_run(cohort, tmp_path_factory):
    """From the preset with an auxiliary task and a warm start, which any network must survive."""
    out = tmp_path_factory.mktemp("own") / "run"
    options = [f"--{key}={value}" for key, value in TINY.items()]
    arguments = ["train", "--config=resnet", f"--data.root={cohort}", f"--out={out}", *options]
    assert main([*arguments, "--trainer.max_epochs=2"]) == 0
    return out


def test_it_predicts_and_is_explained_where_its_module_is_missing(own_run, cohort, tmp_path):
    record = next(cohort.glob("*/*.hea"))
    command = [*MI_DL, "predict", record, "--model", own_run, "--json", "--report", "report"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True)
    assert len(json.loads(done.stdout)["site_probabilities"]) == 6
    assert any("log-odds" in p.read_text() for p in tmp_path.glob("report/*.html"))
    assert metrics(own_run)["method"] == "resnet-Tiny"
    assert main(["compare", str(own_run), "--out", str(tmp_path / "table")]) == 0


def test_the_run_opens_only_with_trust(own_run, tmp_path, capsys):
    run = str(shutil.copytree(own_run, tmp_path / "run"))
    commands = [
        ["train", "--out", run, "--resume"],
        ["evaluate", run, "--out", str(tmp_path / "again")],
        ["export", run, "--out", str(tmp_path / "model")],
    ]
    for command in commands:
        assert main(command) == 2
        assert "own_code.Tiny). If you trust it, add --trust-code" in capsys.readouterr().err
        assert main([*command, "--trust-code"]) == 0
    assert metrics(tmp_path / "again") == metrics(own_run)
    with pytest.raises(UsageError, match="trust_code"):
        mi_dl.load_network(run)
    with pytest.raises(UsageError, match="never imports"):
        mi_dl.load_network(tmp_path / "model", trust_code=True)
    network = mi_dl.load_network(run, "localization", trust_code=True)
    assert isinstance(network, own_code.Tiny)
    assert network.layers[0].out_channels == 4


def test_a_strangers_run_imports_nothing(own_run, cohort, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("planted.py").write_text("open('ran', 'w').close()")
    shutil.copytree(own_run, "run")
    for path in map(Path, ("run/config.yaml", "run/model/model.json")):
        path.write_text(path.read_text().replace("own_code.", "planted."))
    data = f"--data.root={cohort}"
    assert main(["train", "--out=run", "--resume", "--print-config"]) == 2
    assert main(["train", "--out=run", "--resume", "--config=resnet", data]) == 2
    assert main(["train", "--out=new", "--config=resnet", "--trainer.init_from=run", data]) == 2
    assert main(["evaluate", "run/model", data, "--include-seen"]) == 0
    assert not Path("ran").exists()
    assert main(["export", "run", "--out=model", "--trust-code"]) == 2
    assert Path("ran").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model.name": "own_code.AlwaysTwoClasses"}, r"result of \(3, 2\).*logits of \(3, 6\)"),
        ({"model.name": "own_code.OtherChannels"}, r"failed with.*must map \(3, 36, 651\)"),
        ({"model.name": "own_code.Branching"}, "cannot be exported to ONNX"),
        ({"model.name": "own_code.Noisy"}, "other logits in ONNX"),
        ({"model.name": "own_code.Tinny"}, "Cannot import own_code.Tinny"),
        (TINY | {"model.init_args.depth": 2}, "depth=2.*Check its init_args"),
        ({"model.name": "own_code.make_folder", "model.init_args.path": "ran"}, "not a subclass"),
        ({"trainer.callbacks": "own_code.Tiny"}, "not a subclass of .*Callback"),
        ({"trainer.loggers": "own_code.Kill"}, "not a subclass of .*Logger"),
    ],
)
def test_unfit_code_is_reported_before_the_data_is_touched(options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    inputs = {"features.keep_bands": 3, "data.root": "nowhere"}
    with pytest.raises(UsageError, match=message):
        mi_dl.train("wavelet-cnn", "run", inputs | options)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_it_can_be_fine_tuned_and_can_take_named_features(own_run, cohort, tmp_path):
    options = {"data.root": cohort, "trainer.max_epochs": 1, "trainer.learning_rate": 1e-9}
    mi_dl.train("resnet", tmp_path / "tuned", TINY | options | {"trainer.init_from": own_run})
    old, new = (mi_dl.load_network(run, trust_code=True) for run in (own_run, tmp_path / "tuned"))
    torch.testing.assert_close(dict(new.named_parameters()), dict(old.named_parameters()))

    run = train(cohort, tmp_path / "features", "morphology", {"model.name": "own_code.Linear"})
    assert mi_dl.load_network(run, trust_code=True).in_features == 36
