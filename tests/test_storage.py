import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mi_dl.storage import atomic_file, atomic_folder, csv_text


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
