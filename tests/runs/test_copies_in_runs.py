"""Duplicates of one recording under other names, patients and formats."""

import csv
import shutil

import pytest
from challenge_records import write_challenge, write_challenge_record
from small_runs import as_released, config, metrics, train

from mi_dl import read_record
from mi_dl.batches.drawn_splits import ROLE_NAMES, TEST
from mi_dl.batches.prepared_cohort import open_cohort, prepare_cohort
from mi_dl.cli.main import main
from mi_dl.datasets.cohort import Entry
from mi_dl.datasets.synthetic import simulate_record, write_ptb_record
from mi_dl.errors import DataError

ORIGINALS, PRESET = 12, "resnet-vcg"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Each recording as N.hea, and again as N.csv, rounded to microvolts."""
    root = tmp_path_factory.mktemp("copies")
    for number in range(ORIGINALS):
        site, header = "IMI" if number % 2 else None, root / f"{number}.hea"
        write_ptb_record(header, simulate_record(site, seconds=5, fs=250, seed=number), site)
        record = read_record(header)
        lines = [",".join(f"{value:.3f}" for value in row) for row in record.signal.T]
        (root / f"{number}.csv").write_text("\n".join([",".join(record.leads), *lines]))
    return root


def manifest(folder, name, suffixes=("hea", "csv"), fold=None, wrong=(), count=ORIGINALS):
    lines = ["file,patient,label,fs,units,fold"]
    for suffix in suffixes:
        for number in range(count):
            file = f"{number}.{suffix}"
            label = "MI" if number % 2 != (file in wrong) else "healthy"
            stated = "250,mV" if suffix == "csv" else ","
            lines.append(f"{file},{suffix}{number},{label},{stated},{fold(file) if fold else ''}")
    (folder / name).write_text("\n".join(lines))
    return folder / name


def prepare(root, **split):
    roots = {"data.root": root} if isinstance(root, list) else {}
    settings = config(root, PRESET, {f"split.{k}": v for k, v in split.items()} | roots)
    return prepare_cohort(settings, *open_cohort(settings.data, settings.wanted), "cpu")


def parted(prepared):
    """The recordings that have two roles in some fold."""
    found = set()
    for fold in prepared.split.folds:
        pairs = {(e.path.stem, r) for r in ROLE_NAMES for e in prepared.entries_of(fold, r)}
        found |= {stem for stem, role in pairs if any((stem, r) in pairs for r in range(role))}
    return found


@pytest.mark.parametrize(
    "split",
    [{}, {"scheme": "kfold", "k": 3}, {"scheme": "leave-one-out"}, {"by": "record"}],
    ids=str,
)
def test_copies_stay_on_one_side(folder, split, caplog):
    root = manifest(folder, "both.csv")
    assert parted(prepare(root, join_copies=False, **split))
    prepared = prepare(root, **split)
    assert not parted(prepared)
    assert sum(len(prepared.records_of(1, role)) for role in ROLE_NAMES) == 2 * ORIGINALS
    assert "24 records hold the same signal as another (0.hea = 0.csv;" in prepared.notes[0]
    assert prepared.notes[0] in caplog.text


def test_data_without_copies_keeps_its_split(folder):
    root = manifest(folder, "once.csv", ["hea"])
    now, before = (prepare(root, join_copies=on) for on in (True, False))
    assert now.split.fingerprint == before.split.fingerprint
    assert (now.split.unit_roles == before.split.unit_roles).all()
    assert not now.notes
    assert not before.warnings


def test_a_warm_cache_finds_them_without_reading_the_records(folder, monkeypatch):
    root = manifest(folder, "both.csv")
    prepare(root)
    read, names = Entry.read, []
    monkeypatch.setattr(Entry, "read", lambda entry: names.append(entry.name) or read(entry))
    assert len(prepare(root).copies.groups) == ORIGINALS
    assert names == ["0.hea"]  # for the sampling rate


def fold_of(file):
    """Three folds, of which the duplicates of 0 and 2 have strayed into the last."""
    return 3 if file in ("0.csv", "2.csv") else int(file.partition(".")[0]) // 2 % 3 + 1


def test_given_folds_keep_their_test_set_and_lose_the_earlier_copies(folder):
    root = manifest(folder, "folds.csv", fold=fold_of)
    before, prepared = prepare(root, join_copies=False), prepare(root)
    assert (parted(before), parted(prepared)) == ({"0", "2"}, set())
    assert prepared.entries_of(1, TEST) == before.entries_of(1, TEST)
    assert prepared.split.withheld == (0, 2)
    assert "2 of those patients' records are left out" in prepared.notes[0]
    assert "Not trained or validated on" in prepared.rows.notes[2].warnings[-1]


@pytest.mark.parametrize("fold", [None, fold_of], ids=["dealt", "one with folds"])
def test_copies_are_found_across_roots(folder, fold):
    roots = [manifest(folder, "a.csv", ["hea"], fold), manifest(folder, "b.csv", ["csv"], count=8)]
    assert parted(prepare(roots, join_copies=False))
    assert not parted(prepare(roots))


def test_the_challenges_twins_are_one_patient(tmp_path):
    write_challenge(tmp_path)
    write_challenge_record(tmp_path, "JS20000", signal_of="E00002")
    prepared = prepare(tmp_path)
    joined = {
        e.name: e.patient for e in prepared.copies.with_patients_joined(prepared.cohort.entries)
    }
    assert {name for name, patient in joined.items() if name != patient} == {"JS20000"}
    assert joined["JS20000"] == "E00002"


def test_contradictory_labels_are_named(folder):
    prepared = prepare(manifest(folder, "wrong.csv", wrong=["4.csv"]))
    assert not parted(prepared)
    assert "different labels (4.hea = 4.csv)" in prepared.notes[1]


def test_too_few_patients_once_joined_says_why(folder):
    with pytest.raises(DataError, match=r"has 2 patients.*hold the same signal"):
        prepare(manifest(folder, "few.csv", count=4))


def rows_of(path):
    with path.open() as stream:
        return list(csv.DictReader(stream))


def test_a_run_and_its_model_say_so_and_count_one_patient(folder, tmp_path):
    root = manifest(folder, "both.csv")
    run = train(root, tmp_path / "run", PRESET)
    again, by_model = tmp_path / "again", tmp_path / "by-model"
    assert main(["evaluate", str(run), "--out", str(again)]) == 0
    assert main(["evaluate", str(run / "model"), f"--data.root={root}", f"--out={by_model}"]) == 0
    for result in map(metrics, (run, again, by_model)):
        assert "hold the same signal" in result["notes"][0]
        assert [result["detection"]["record"][key] for key in ("count", "patients")] == [8, 4]
    for out in (run, by_model):
        used = [row for row in rows_of(out / "records.csv") if row["status"] == "used"]
        assert all("The same signal as" in row["note"] for row in used)


def test_a_run_from_before_keeps_its_split_and_is_warned_of(folder, tmp_path, capsys):
    stored = train(
        manifest(folder, "both.csv"), tmp_path / "stored", PRESET, {"split.join_copies": False}
    )
    as_released(stored, 1, warnings=[])

    run = shutil.copytree(stored, tmp_path / "run")
    assert main(["train", "--out", str(run), "--resume"]) == 0
    assert main(["evaluate", str(run), "--out", str(tmp_path / "again")]) == 0
    assert rows_of(run / "split.csv") == rows_of(stored / "split.csv")
    for result in map(metrics, (run, tmp_path / "again")):
        assert result["test_set"] == metrics(stored)["test_set"]
        assert "are on two sides of the split" in result["warnings"][0]
    assert capsys.readouterr().out.count("Warning: Duplicates of") == 2
