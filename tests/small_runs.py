"""Small, quick runs and commands for the tests."""

import json
import sys

MI_DL = [sys.executable, "-m", "mi_dl"]
QUICK = {"trainer.max_epochs": 2, "trainer.batch_size": 32, "split.test_fraction": 0.3}
NARROW = {
    "mmdcnn": {"model.dense": "32"},
    "mmdcnn-compact": {"model.dense": "16"},
    "wavelet-cnn": {"model.dense": "32"},
    "strip": {"model.width": 4, "preprocess.strip_seconds": 3.5},
    "resnet": {"model.widths": "8,8", "model.members": 2},
    "resnet-vcg": {"model.widths": "8,8", "model.members": 1},
}
NARROW |= {f"{name}-robust": NARROW[name] for name in ("mmdcnn", "resnet", "resnet-vcg")}
# The synthetic cohort has no labels but those of MI.
NARROW["superclasses"] = NARROW["resnet"] | {"targets": "mi,site"}


def settings(root, preset="mmdcnn", extra=None):
    return {"data.root": str(root), **QUICK, **NARROW.get(preset, {}), **(extra or {})}


def config(root, preset="mmdcnn", extra=None):
    from mi_dl.config.loading import load_config

    return load_config(preset, settings(root, preset, extra))


def train(root, out, preset="mmdcnn", extra=None, resume=False):
    from mi_dl.runs.pipeline import train_run

    train_run(config(root, preset, extra), out, resume)
    return out


def train_arguments(root, out, preset="mmdcnn", extra=None):
    options = [f"--{key}={value}" for key, value in settings(root, preset, extra).items()]
    return ["train", "--config", preset, "--out", str(out), *options]


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def as_released(run, version, **facts):
    """Give a run the run.json and config.yaml of an earlier format, which knew MI alone."""
    import yaml

    stored = json.loads((run / "run.json").read_text())
    sites = stored.pop("targets").get("site", {}).get("classes", [])
    stored |= {"format_version": version, "sites": sites, **facts}
    (run / "run.json").write_text(json.dumps(stored))
    document = yaml.safe_load((run / "config.yaml").read_text())
    del document["targets"], document["data"]["table_rules"], document["split"]["join_copies"]
    del document["trainer"]["retain"]
    (run / "config.yaml").write_text(yaml.safe_dump(document | {"format_version": version}))
