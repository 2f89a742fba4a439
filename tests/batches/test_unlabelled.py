"""Recordings without labels, for a user's own pretraining."""

import pytest
from own_labels import rows_of, write_table

import mi_dl
from mi_dl.datasets.synthetic import simulate_record
from mi_dl.errors import UsageError


def patients_in(data, loader):
    return {data.records[index]["patient"] for batch in loader for index in batch.records}


@pytest.fixture(params=["arrays", "manifest"])
def data(request, cohort, tmp_path):
    if request.param == "arrays":
        records = [simulate_record(None, 6, 250, seed) for seed in range(30)]
        return mi_dl.BeatDataModule.from_arrays(records, None, [n // 2 for n in range(30)])
    rows = [{"file": row["file"], "patient": n // 2} for n, row in enumerate(rows_of(cohort))]
    given = {"data.root": write_table(tmp_path / "table.csv", rows), "targets": {}}
    return mi_dl.BeatDataModule.from_config("resnet-robust", given | {"augment.mixup": 0.2})


def test_training_batches_hold_no_held_out_patient(data):
    inputs, targets = next(iter(data.train_dataloader()))
    assert (inputs.shape[1:], targets.shape[1], data.classes) == (data.input_shape, 0, ())
    loaders = data.train_dataloader(), data.val_dataloader(), data.test_dataloader()
    sets = [patients_in(data, loader) for loader in loaders]
    assert all(sets)
    assert sum(map(len, sets)) == len(set.union(*sets)) == 15


def test_what_needs_labels_says_so(data, tmp_path):
    with pytest.raises(UsageError, match="no labels"):
        mi_dl.export_model(data, tmp_path / "model", mi_dl.models.ResNet(data.input_shape, 2))
    with pytest.raises(UsageError, match="nothing to learn"):
        mi_dl.train("resnet", tmp_path / "run", {"targets": {}})


def test_a_partly_labelled_table_pretrains_on_its_training_patients_alone(cohort, tmp_path):
    rows = [row | {"OMI": row["OMI"] if n % 3 else ""} for n, row in enumerate(rows_of(cohort))]
    for row in rows[::6]:  # an unlabelled recording of a labelled patient
        row["patient"] = rows[rows.index(row) + 1]["patient"]
    given = {"data.root": write_table(tmp_path / "table.csv", rows), "targets": "OMI"}
    data = mi_dl.BeatDataModule.from_config("resnet", given | {"split.test_fraction": 0.4})
    sets = {n: data.dataset(n) for n in ("pretraining", "train", "validation", "test")}
    patients = {name: set(own.patients.tolist()) for name, own in sets.items()}
    assert patients["pretraining"] > patients["train"]
    assert patients["pretraining"].isdisjoint(patients["validation"] | patients["test"])
