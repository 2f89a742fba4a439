"""Train from the command line through a stop and a resume, and hold the results together."""

import json
from dataclasses import replace

import pytest
from own_labels import read_table
from small_runs import train_arguments

import mi_dl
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


def assert_predicts_for_people(predictor, run, rows):
    """As the run's predictions.csv has it, given the age and sex in the manifest's `rows`."""
    by_file = {str(row["file"]): row for row in rows}
    for scored in read_table(run / "predictions.csv"):
        row = by_file[scored["record"]]
        person = {"age": row["age"] or None, "sex": {"F": "female", "M": "male"}.get(row["sex"])}
        found = predictor.predict(replace(mi_dl.read_record(row["file"]), **person))
        assert found.mi_probability == pytest.approx(float(scored["mi_probability"]), abs=1e-3)
