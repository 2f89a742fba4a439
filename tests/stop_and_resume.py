"""Train from the command line through a stop and a resume, and hold the results together."""

import json

import pytest
from own_labels import read_table
from small_runs import train_arguments

from mi_dl.cli.main import main

STOPS = json.dumps([{"class_path": "own_code.FailOnce", "init_args": {"steps": [3]}}])


def resume(run):
    return main(["train", "--out", str(run), "--resume", "--trust-code"])


def arguments(root, run, preset, extra):
    extra = {"trainer.callbacks": STOPS, "trainer.checkpoint_steps": 1, **extra}
    words = train_arguments(root, run, preset, {"trainer.batch_size": 6, "targets": "mi"} | extra)
    own_model = "model.name" in extra
    return [w for w in words if not (own_model and w.startswith("--model.") and w[8:12] != "name")]


def stopped(root, run, preset, extra):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FAIL_NOTES", str(run.parent))
        with pytest.raises(ZeroDivisionError):
            main(arguments(root, run, preset, extra))
    return run


def assert_predicts_as_scored(run, root, capsys, *flags):
    """`predict` runs the graph, and predictions.csv comes from the trained model."""
    rows = read_table(run / "predictions.csv")
    capsys.readouterr()
    files = [str(root / row["record"]) for row in rows]
    assert main(["predict", *files, "--model", str(run), "--json", *flags]) == 0
    found = [json.loads(line)["mi_probability"] for line in capsys.readouterr().out.splitlines()]
    assert found == pytest.approx([float(row["mi_probability"]) for row in rows], abs=1e-3)
    assert len(set(found)) > 1
