"""Kills, second processes, DDP and damaged files, all for real."""

import csv
import os
import resource
import shutil
import sys
from functools import partial

import pytest
import torch
from processes import assert_same_weights, finish, fork, free_port, kill_when, start
from small_runs import MI_DL, metrics, train, train_arguments

from mi_dl.cli.main import main
from mi_dl.errors import StorageError, UsageError
from mi_dl.export.model_folder import export_run
from mi_dl.inference.bundle import Bundle
from mi_dl.training.checkpoints import read_checkpoint
from mi_dl.training.module import StageModule
from mi_dl.training.run_folder import Run

# The augmented resnet draws random numbers at every step, which makes it the hardest to resume.
LONG = {"trainer.max_epochs": 6, "trainer.localization_epochs": 6, "trainer.batch_size": 4}


@pytest.mark.slow
def test_kills_while_preparing_in_both_stages_and_while_exporting_change_nothing(
    cohort, tmp_path, one_thread
):
    whole, broken, cache = tmp_path / "whole", tmp_path / "broken", tmp_path / "cache"
    options = LONG | {"data.cache": cache}
    command = [*train_arguments(cohort, broken, "resnet-vcg", options), "--resume"]
    kill_when(fork(command), cache, ".*.partial/rows.f32")
    # Two runs now meet at one unfinished cache.
    other = fork(train_arguments(cohort, whole, "resnet-vcg", options))
    kill_when(fork(command), broken, "fold-1/detection/last.ckpt")
    finish(other)
    output = kill_when(fork(command), broken, "fold-1/localization/last.ckpt")
    assert "Resuming fold 1 detection after epoch" in output
    output = kill_when(fork(command), broken, ".model.*.partial")
    assert "Resuming fold 1 localization after epoch" in output
    assert "detection epoch" not in output
    assert main(["train", "--out", str(broken), "--resume"]) == 0

    assert_same_weights(whole, broken)
    assert metrics(whole) == metrics(broken)
    assert not list(tmp_path.rglob("*.partial"))


@pytest.mark.slow
def test_two_processes_train_all_folds_resume_and_count_each_beat_once(
    long_cohort, tmp_path, one_thread
):
    cohort = long_cohort
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    options = {
        "trainer.max_epochs": 3,
        "trainer.batch_size": 32,
        "split.scheme": "kfold",
        "split.k": 2,
    }
    options |= {"trainer.accelerator": "cpu", "preprocess.beats": "single"}
    direct = options | {"trainer.devices": 2}
    output = finish(fork(train_arguments(cohort, whole, "resnet-vcg", direct)))
    assert output.count("fold 2 localization epoch 3/3") == 1
    assert len(list(whole.glob("tensorboard/*/*/events*"))) == 4

    command = train_arguments(cohort, broken, "resnet-vcg", direct)
    kill_when(fork(command), broken, "fold-1/localization/last.ckpt")
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    torchrun += ["--master-addr=127.0.0.1", f"--master-port={free_port()}", "-m", "mi_dl"]
    output = finish(
        start([*torchrun, *train_arguments(cohort, broken, "resnet-vcg", options), "--resume"])
    )
    assert "Resuming fold 1 localization" in output
    assert_same_weights(whole, broken)

    assert main(["evaluate", str(whole), "--out", str(tmp_path / "alone")]) == 0
    assert metrics(tmp_path / "alone") == metrics(whole)
    with (whole / "records.csv").open() as stream:
        prepared = [int(row["beats"]) for row in csv.DictReader(stream)]
    assert metrics(whole)["detection"]["beat"]["count"] == sum(prepared) > 2 * 256


@pytest.fixture
def run(small_run, tmp_path):
    return shutil.copytree(small_run, tmp_path / "run")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("[!.]*") if path.is_file()}


def test_a_used_folder_is_never_overwritten(run, cohort, tmp_path):
    before = contents(run)
    with pytest.raises(UsageError, match="Add --resume"):
        train(cohort, run)
    with pytest.raises(UsageError, match=r"trainer\.max_epochs was 2 and is now 3"):
        train(cohort, run, extra={"trainer.max_epochs": 3}, resume=True)
    with Run(run).lock(), pytest.raises(UsageError, match="another process"):
        train(cohort, run, resume=True)
    with pytest.raises(UsageError, match="not a run"):
        train(cohort, tmp_path, resume=True)
    with pytest.raises(UsageError, match="--overwrite"):
        export_run(Run(run), run / "model")
    with pytest.raises(UsageError, match="other than a model"):
        export_run(Run(run), run, overwrite=True)
    assert contents(run) == before


def test_other_data_is_refused_by_name_but_moved_data_is_not(run, cohort, tmp_path):
    moved = shutil.copytree(cohort, tmp_path / "moved")
    before = metrics(run)
    assert metrics(train(moved, run, resume=True)) == before
    shutil.rmtree(moved / "patient002")
    header = moved / "patient001" / "s0001_re.hea"
    header.write_text(header.read_text().replace("anterior", "inferior"))
    with pytest.raises(UsageError, match=r"1 missing \(patient002.*1 changed \(patient001"):
        train(moved, run, resume=True)


def test_a_checkpoint_resumes_in_another_precision(cohort, tmp_path, monkeypatch):
    def stop_in_second_epoch(module):
        if module.current_epoch == 1:
            raise InterruptedError

    with monkeypatch.context() as patch:
        patch.setattr(StageModule, "on_train_epoch_start", stop_in_second_epoch)
        with pytest.raises(StorageError):
            train(cohort, tmp_path, "morphology", {"trainer.precision": "bf16-mixed"})
    first = read_checkpoint(tmp_path / "fold-1" / "detection" / "last.ckpt")["history"]
    train(cohort, tmp_path, "morphology", {"trainer.precision": "32-true"}, resume=True)
    history = metrics(tmp_path)["history"]
    assert [epoch["epoch"] for epoch in history] == [1, 2, 1, 2]
    assert first[0].items() <= history[0].items()


class _MakesAFolder:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "damaged"),
        (flip_a_byte, "checksum"),
        (lambda path: torch.save({"format_version": 5}, path), "newer"),
        (lambda path: torch.save(_MakesAFolder(path.parent / "ran"), path), "other than tensors"),
    ],
)
def test_a_bad_checkpoint_is_named_and_runs_no_code(run, tmp_path, damage, message):
    path = run / "fold-1" / "localization" / "last.ckpt"
    damage(path)
    with pytest.raises(StorageError, match=f"last.ckpt.*{message}"):
        export_run(Run(run), tmp_path / "model")
    assert not (path.parent / "ran").exists()


def test_deleting_a_checkpoint_trains_that_stage_again(run, small_run, cohort):
    (run / "fold-1" / "localization" / "last.ckpt").unlink()
    assert_same_weights(train(cohort, run, resume=True), small_run)


@pytest.mark.slow
def test_a_full_disk_is_one_message_and_earlier_results_stay(run, cohort):
    fill_disk = partial(resource.setrlimit, resource.RLIMIT_FSIZE, (300_000, 300_000))
    (run / "fold-1" / "localization" / "last.ckpt").unlink()
    before = contents(run / "fold-1") | contents(run / "model")
    command = [*train_arguments(cohort, run), "--resume"]
    output = finish(fork(command, prepare=fill_disk), status=1)
    assert "last.ckpt: cannot write" in output
    assert "Raise the limit on a file's size" in output
    assert contents(run / "fold-1") | contents(run / "model") == before
    Bundle(run / "model").check()


@pytest.mark.slow
def test_a_read_only_folder_is_one_message(cohort, tmp_path):
    tmp_path.chmod(0o555)
    unprivileged = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    output = finish(start([*unprivileged, *MI_DL, *train_arguments(cohort, tmp_path / "run")]), 1)
    tmp_path.chmod(0o755)
    assert "Make the folder writable" in output


@pytest.mark.slow
@pytest.mark.parametrize("devices", [1, 2])
def test_a_killed_worker_is_one_message_that_says_how_to_resume(cohort, tmp_path, devices):
    options = {"trainer.num_workers": 1, "trainer.batch_size": 4, "trainer.devices": devices}
    options |= {"trainer.callbacks": "own_code.KillWorker", "trainer.accelerator": "cpu"}
    output = finish(fork(train_arguments(cohort, tmp_path, "morphology", options)), status=1)
    assert "A worker process of the data loader" in output
    assert f"To go on: mi-dl train --out {tmp_path} --resume" in output
