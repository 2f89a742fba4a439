import json
import shutil

import numpy as np
import pytest
import yaml
from challenge_records import write_challenge

from mi_dl.batches.seen_patients import identity_hashes
from mi_dl.cli.arguments import parse_arguments
from mi_dl.cli.main import main
from mi_dl.config.loading import load_config
from mi_dl.datasets.loading import DataSettings, load_cohort
from mi_dl.datasets.synthetic import simulate_record, write_ptb_record
from mi_dl.errors import DataError, UsageError


def load(*roots, **settings):
    return load_cohort(DataSettings(roots, **settings))


@pytest.fixture(scope="module")
def challenge(tmp_path_factory):
    return write_challenge(tmp_path_factory.mktemp("challenge"))


@pytest.fixture(scope="module")
def ptb_xl(tmp_path_factory):
    """An MI and a control in each of four folds."""
    root = tmp_path_factory.mktemp("ptb-xl")
    lines = ["patient_id,scp_codes,strat_fold,filename_lr"]
    for number in range(8):
        site = "IMI" if number % 2 else None
        write_ptb_record(root / f"{number}.hea", simulate_record(site, 5, seed=number), site)
        lines.append(f"{number},{{'{site or 'NORM'}': 100.0}},{number // 2 + 1},{number}")
    (root / "ptbxl_database.csv").write_text("\n".join(lines))
    return root


def manifest_in(folder, file="a.csv"):
    folder.mkdir()
    (folder / "a.csv").touch()
    (folder / "manifest.csv").write_text(f"file,patient,label\n{file},1,MI\n")
    return folder


def test_a_list_of_one_root_is_that_root(ptb_xl):
    assert DataSettings([ptb_xl]) == DataSettings(str(ptb_xl))
    assert load(ptb_xl).entries[0].name == "0"
    with pytest.raises(UsageError, match="No data given"):
        load()


def test_names_and_patients_stay_apart_wherever_the_roots_are(ptb_xl, cohort, tmp_path):
    roots = [ptb_xl, manifest_in(tmp_path / "a"), manifest_in(tmp_path / "b"), cohort]
    combined = load(*roots)
    assert len({entry.name for entry in combined.entries}) == 40
    assert len({entry.patient for entry in combined.entries}) == 40
    hospitals = {entry.groups["hospital"] for entry in combined.entries}
    assert hospitals == {"PTB-XL", "manifest-1", "manifest-2", "synthetic-1"}
    assert combined.synthetic
    moved = load(*(shutil.copytree(root, tmp_path / str(n)) for n, root in enumerate(roots)))
    assert [(e.name, e.patient) for e in moved.entries] == [
        (e.name, e.patient) for e in combined.entries
    ]


def test_a_record_in_two_roots_is_used_once(ptb_xl, challenge, tmp_path):
    georgia = shutil.copytree(challenge / "training" / "georgia", tmp_path / "georgia")
    combined = load(ptb_xl, challenge, georgia, manifest_in(tmp_path / "m", ptb_xl / "1.hea"))
    assert len(combined.entries) == 8 + 12
    assert "7 (already in an earlier root)" in combined.account()


def test_folds_are_chosen_only_where_there_are_some(ptb_xl, challenge, cohort):
    assert [e.fold for e in load(ptb_xl, challenge, folds=(2,)).entries] == [2, 2] + [None] * 12
    with pytest.raises(DataError, match=r"not in data\.folds"):
        load(challenge, cohort, folds=(2,))


def test_a_bad_root_is_named(ptb_xl, tmp_path):
    with pytest.raises(DataError, match="absent: no such folder"):
        load(ptb_xl, tmp_path / "absent")


def test_a_model_knows_a_patient_alone_and_among_other_roots(ptb_xl, challenge, cohort):
    def hashes(*roots):
        loaded = load(*roots)
        return identity_hashes(loaded, [entry.digest() for entry in loaded.entries])

    roots = ptb_xl, challenge, cohort
    np.testing.assert_array_equal(hashes(*roots), np.concatenate([hashes(r) for r in roots]))


def test_roots_from_the_command_line_and_from_python(tmp_path):
    def root(*words):
        return load_config("resnet", parse_arguments(["train", *words]).settings).data.root

    assert root("--data.root", "1-3,[a]") == "1-3,[a]"
    assert root("--data.root", "a,b", "--data.root=2021", "--data.root", "c") == (
        "a,b",
        "2021",
        "c",
    )
    assert load_config("resnet", {"data.root": [tmp_path, 2021]}).data.roots[1] == "2021"
    assert load_config("resnet", {"data.root": ["a,b"]}).data.root == "a,b"
    with pytest.raises(UsageError, match=r"data\.root must be"):
        load_config("resnet", {"data.root": ["a", ["b"]]})


def test_a_run_on_two_roots(ptb_xl, challenge, tmp_path, monkeypatch):
    monkeypatch.chdir(ptb_xl.parent)
    run, again = tmp_path / "run", tmp_path / "again"
    roots = ["--data.root", ptb_xl.name, "--data.root", challenge.name]
    assert (
        main(
            [
                "train",
                "--config",
                "obwfb-paper",
                "--split.by=auto",
                "--split.scheme=holdout",
                *roots,
                "--out",
                str(run),
            ]
        )
        == 0
    )
    stored = yaml.safe_load((run / "config.yaml").read_text())
    assert stored["data"]["root"] == [str(ptb_xl), str(challenge)]
    metrics = json.loads((run / "metrics.json").read_text())
    assert {"PTB-XL"} < metrics["subgroups"]["hospital"].keys()
    assert main(["train", "--out", str(run), "--resume"]) == 0

    # Given PTB-XL alone, the model knows the patients of all but its test fold.
    assert main(["evaluate", str(run), "--data.root", str(ptb_xl), "--out", str(again)]) == 0
    rows = (again / "predictions.csv").read_text().splitlines()[1:]
    assert [row.partition(",")[0] for row in rows] == ["6", "7"]
