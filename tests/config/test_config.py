import re
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mi_dl.cli.main import main
from mi_dl.config.loading import PRESETS, config_text, load_config, preset_names
from mi_dl.errors import MiDlError, StorageError, UsageError

PLAIN = (
    "# Schätzung\nfeatures: {name: mvmd}\nmodel:\n  name: mmdcnn\ntrainer:\n  learning_rate: 1e-4\n"
)


def load(tmp_path, content):
    path = tmp_path / "mine.yaml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return load_config(path)


def test_the_presets_are_those_promised():
    classical = ["mees", "obwfb", "nonlinear", "morphology"]
    neural = ["mmdcnn", "strip", "wavelet-cnn", "resnet", "resnet-vcg"]
    neural += ["mmdcnn-compact", "mmdcnn-robust", "resnet-robust", "resnet-vcg-robust"]
    assert preset_names() == sorted(
        [*neural, "superclasses", *classical, *(f"{c}-paper" for c in classical)]
    )


@pytest.mark.parametrize("preset", preset_names())
def test_a_resolved_config_reads_back_the_same(preset, tmp_path):
    config = load_config(preset, {"data.root": "2024"})
    assert load(tmp_path, config_text(config)) == config


def test_overrides_are_converted():
    overrides = {
        "trainer.max_epochs": "3",
        "trainer.devices": "2",
        "trainer.warm_start": "true",
        "preprocess.highpass_hz": "null",
        "preprocess.leads": "ii,v5",
        "features.keep_modes": "2",
        "data.folds": "1-3,9",
        "data.rate": "500",
        "split.test_folds": "[9]",
    }
    config = load_config("mmdcnn", overrides)
    assert (config.trainer.max_epochs, config.trainer.devices) == (3, 2)
    assert config.trainer.warm_start is True
    assert (config.preprocess.highpass_hz, config.preprocess.leads) == (None, ("II", "V5"))
    assert (config.data.folds, config.data.rate, config.split.test_folds) == (
        (1, 2, 3, 9),
        500,
        (9,),
    )
    assert config.features.shape(2) == (4, 651)


def test_another_model_drops_the_settings_that_it_lacks():
    assert load_config("mees-paper", {"model.name": "knn"}).model.scaling == "minmax"


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.encode("cp1252"),
        PLAIN.replace("\n", " \t\r\n"),
        PLAIN + "split:\n",
    ],
)
def test_files_as_editors_save_them(tmp_path, content):
    assert load(tmp_path, content).trainer.learning_rate == 1e-4


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("  max_epoch: 3", "Did you mean 'trainer.max_epochs'"),
        ("max_epochs: 3", "Did you mean 'trainer.max_epochs'"),
        ("splt: {by: beat}", "Did you mean 'split.by'"),
        ("  learning_rate: 1", "line 7.*twice"),
        ("trainer.learning_rate: 1", "twice"),
        ("\tmax_epochs: 3", "line 7.*spaces"),
        ("  max_epochs: many", "max_epochs must be.*many"),
        ("  max_epochs: 2.5", "max_epochs must be"),
        ("  max_epochs: 0", "at least 1"),
        ("  max_epochs:", "max_epochs must be"),
        ("  weight_decay: 0,1", "weight_decay must be"),
        ("  callbacks: [{class: a.B}]", "takes an import path such as"),
        ("  monitor: test_auroc", "validation_loss"),
        ("model.init_args: {width: 2}", "Unknown setting 'model.init_args'"),
        ("split: {by: person}", "patient"),
        ("selection: {ranking: t}", "handcrafted features"),
        ("x: !!python/object/apply:os.getcwd []", "line 7"),
        ("a: &a [1]\nb: *a", "aliases"),
    ],
)
def test_mistakes_name_the_file_and_the_cause(tmp_path, extra, message):
    with pytest.raises(UsageError, match=f"mine.yaml.*{message}"):
        load(tmp_path, PLAIN + extra)


def test_a_misspelt_preset_and_a_newer_format(tmp_path):
    with pytest.raises(UsageError, match="Did you mean 'mmdcnn'"):
        load_config("mmcdnn")
    with pytest.raises(StorageError, match=r"newer.*Upgrade"):
        load(tmp_path, PLAIN + "format_version: 5")


@given(
    junk=st.binary(max_size=12) | st.text(":[]{}-!&*, \n1e.").map(str.encode),
    place=st.integers(0, 400),
)
def test_any_bytes_give_a_config_or_our_error(tmp_path_factory, junk, place):
    good = (PRESETS / "resnet.yaml").read_bytes()
    try:
        outcome = load(tmp_path_factory.mktemp("any"), good[:place] + junk + good[place:]).name
    except MiDlError as error:
        outcome = str(error)
    assert "mine" in outcome


def test_class_arguments_from_a_file_and_the_command_line_read_back_the_same(tmp_path):
    path = tmp_path / "own.yaml"
    path.write_text(
        "features: {name: mvmd}\nmodel: {name: nets.Tiny, init_args: {width: 2, rate: 1e-3}}\n"
        "trainer: {callbacks: [hooks.Plain, {class_path: hooks.Stop, init_args: {after: '7'}}]}"
    )
    config = load_config(path, {"model.init_args.width": "4", "model.init_args.sizes": "[1, 2]"})
    assert config.model.init_args == {"width": 4, "rate": 0.001, "sizes": [1, 2]}
    assert config.trainer.callbacks[1].init_args == {"after": "7"}
    assert config.import_paths() == ["nets.Tiny", "hooks.Plain", "hooks.Stop"]
    assert load(tmp_path, config_text(config)) == config
    assert load_config(path, {"model.name": "nets.Other"}).model.init_args == {}


def test_a_second_config_is_laid_over_the_first(tmp_path, capsys):
    (tmp_path / "mine.yaml").write_text("trainer: {max_epochs: 3}\nmodel: {members: 2}")
    configs = ["--config", "resnet", "--config", str(tmp_path / "mine.yaml")]
    assert main(["train", *configs, "--trainer.seed", "4", "--print-config"]) == 0
    changes = {"trainer.max_epochs": 3, "model.members": 2, "trainer.seed": 4, "name": "mine"}
    assert capsys.readouterr().out == config_text(load_config("resnet", changes))


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("trainer.lr", "trainer.learning_rate"),
        ("optimizer.lr", "trainer.learning_rate"),
        ("trainer.epochs", "trainer.max_epochs"),
        ("data.num_workers", "trainer.num_workers"),
        ("lr", "trainer.learning_rate"),
        ("num-workers", "trainer.num_workers"),
    ],
)
def test_the_usual_names_get_a_hint(given, meant, capsys):
    with pytest.raises(SystemExit) as stop:
        sys.exit(main(["train", "--config", "resnet", f"--{given}", "2"]))
    assert stop.value.code == 2
    assert re.search(rf"Did you mean .*{meant}", capsys.readouterr().err)


def test_a_class_takes_its_arguments_whole_or_one_by_one():
    whole = {"class_path": "torch.optim.SGD", "init_args": {"momentum": 0.9, "lr": 1e-3}}
    by_name = {
        "trainer.optimizer": "torch.optim.SGD",
        "trainer.optimizer.init_args": "{momentum: 0.9}",
        "trainer.optimizer.init_args.lr": "1e-3",
    }
    assert load_config("mees", by_name) == load_config("mees", {"trainer.optimizer": whole})
    with pytest.raises(UsageError, match=r"mean 'trainer\.optimizer\.init_args\.momentum'"):
        load_config("mees", by_name | {"trainer.optimizer.momentum": 1})
