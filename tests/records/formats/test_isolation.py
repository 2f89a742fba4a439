"""A library that crashes or hangs costs one refusal."""

import runpy

import numpy as np
import pytest
from record_formats import WRITERS

from mi_dl.errors import RecordError
from mi_dl.records.formats import isolation
from mi_dl.records.reader import read_record


@pytest.mark.parametrize(
    "fault", ["import os; os.write(1, b'Roe'); os._exit(3)", "while True: pass"]
)
def test_the_next_file_is_read_after_a_fault(fault, ecg, tmp_path, monkeypatch, capfd):
    path, _ = WRITERS["hdf5: datasets"](ecg, tmp_path)
    (tmp_path / "fault.py").write_text(fault)
    with monkeypatch.context() as patch:
        patch.setattr(isolation, "_SECONDS", 0.2)
        with pytest.raises(RecordError, match="crashed or got stuck"):
            isolation.call(runpy.run_path, tmp_path / "fault.py")
    np.testing.assert_array_equal(read_record(path).signal, ecg.signal)
    assert capfd.readouterr() == ("", "")


def test_relative_paths_and_numpy_options_get_across(ecg, tmp_path, monkeypatch):
    read_record(WRITERS["hdf5: datasets"](ecg, tmp_path)[0])
    monkeypatch.chdir(tmp_path)
    record = read_record("ecg.h5", np.float32(200), leads=np.array(ecg.leads), duration=np.int8(9))
    assert (record.name, record.leads) == ("ecg.h5", ecg.leads)
    assert record.warnings == ("The recording ends at 4 s, before --duration.",)
    assert record.signal.flags.writeable
