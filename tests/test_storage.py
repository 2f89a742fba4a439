import csv
import errno
import fcntl
import io
import os
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from small_runs import train_arguments

from mi_dl.cli.main import main
from mi_dl.errors import StorageError
from mi_dl.storage import atomic_file, atomic_folder, csv_text, writing


def test_a_failed_write_leaves_the_old_file_and_folder(tmp_path):
    old = tmp_path / "model" / "old"
    old.parent.mkdir()
    old.write_text("old")

    def fail_in_file():
        with atomic_file(old) as stream:
            stream.write(b"new")
            raise KeyboardInterrupt

    def fail_in_folder():
        with atomic_folder(old.parent) as folder:
            (folder / "new").touch()
            raise KeyboardInterrupt

    for attempt in (fail_in_file, fail_in_folder):
        with pytest.raises(KeyboardInterrupt):
            attempt()
    assert sorted(tmp_path.rglob("*")) == [old.parent, old]
    assert old.read_text() == "old"


@given(st.text("=+-@ \t\r\n'\",a1"))
def test_no_text_becomes_a_formula_and_numbers_stay_numbers(name):
    _, (cell, number) = csv.reader(io.StringIO(csv_text(["a", "b"], [[name, -1.5]]), newline=""))
    assert not cell.lstrip().startswith(("=", "+", "-", "@"))
    assert cell.removeprefix("'") == name
    assert number == "-1.5"


@pytest.mark.parametrize(
    ("number", "remedy"),
    [
        (errno.ENOSPC, "Free some space or"),
        (errno.EDQUOT, "quota"),
        (errno.EACCES, "Make the folder writable"),
        (errno.EROFS, "Mount"),
        (errno.EMFILE, "ulimit -n"),
        (errno.ESTALE, "file server"),
        (524, "Check the path and the disk"),
    ],
)
def test_each_refusal_of_the_system_has_its_remedy(tmp_path, number, remedy):
    with pytest.raises(StorageError, match=remedy), writing(tmp_path):
        raise OSError(number, "no")


@pytest.mark.parametrize("number", [37, 524])
def test_training_goes_on_where_there_are_no_locks(cohort, tmp_path, monkeypatch, capsys, number):
    def refuse(*arguments):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", refuse)
    options = {"data.cache": tmp_path / "cache", "preprocess.max_beats": 2}
    assert main(train_arguments(cohort, tmp_path / "run", "morphology-paper", options)) == 0
    assert capsys.readouterr().err.count("this file system has no locks") == 2


def test_a_cache_that_cannot_be_written_names_its_setting(cohort, tmp_path, capsys):
    (tmp_path / "file").touch()
    options = {"data.cache": tmp_path / "file" / "cache"}
    assert main(train_arguments(cohort, tmp_path / "run", "morphology-paper", options)) == 1
    assert re.search("Move the file.*--data.cache", capsys.readouterr().err)


def test_a_folder_that_another_writer_has_finished_can_be_kept(tmp_path):
    with atomic_folder(tmp_path / "cache", keep_if=lambda path: True) as folder:
        (folder / "ours").touch()
        (tmp_path / "cache").mkdir()
        (tmp_path / "cache" / "theirs").touch()
    assert [path.name for path in tmp_path.rglob("*")] == ["cache", "theirs"]
