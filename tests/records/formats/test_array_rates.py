"""Files of arrays that state more than one sampling rate."""

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from mi_dl.errors import RecordError
from mi_dl.records.leads import STANDARD_LEADS
from mi_dl.records.reader import read_record


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


SAVERS = {"mat": savemat, "h5": save_hdf5, "npz": lambda path, arrays: np.savez(path, **arrays)}


@pytest.fixture(params=SAVERS)
def rate_of(request, ecg, tmp_path):
    def read(arrays, part="", fs=None):
        path = tmp_path / f"file.{request.param}"
        SAVERS[request.param](path, {"ecg": ecg.signal} | arrays)
        return read_record(f"{path}{part}", fs, "mV", leads=STANDARD_LEADS).fs

    return read


@pytest.mark.parametrize(
    "rates",
    [
        {"org_sample_rate": 500, "curr_sample_rate": 200},
        {"fs_original": 500, "fs": 200},
        {"rawFs": 500, "CurrentSamplingRate": 200},
        {"orig_sr": 500, "fs": 200, "target_sr": 200},
        {"fs": 200, "target_fs": 0},
        {"fs": 200, "fs_resp": 62.5},
    ],
    ids=" ".join,
)
def test_the_current_rate_holds(rates, rate_of):
    assert rate_of(rates) == 200
    with pytest.raises(RecordError, match="states 200 Hz but --fs says 500"):
        rate_of(rates, fs=500)


@pytest.mark.parametrize(
    "rates",
    [
        {"fs": 500, "fs_new": 200},
        {"sample_rate": 500, "resample_rate": 200},
        {"fs": 200, "target_fs": 500},
        {"fs": 500, "sampling_rate": 200},
        {"Fs": 500, "fs": 200},
        {"fs": 500, "curr_fs": 200},
        {"old_fs": 500, "new_fs": 200},
        {"org_sample_rate": 500},
    ],
    ids=" ".join,
)
def test_an_open_choice_needs_the_flag(rates, rate_of):
    with pytest.raises(RecordError, match=r"file\.\w+: .*leaves open.*--fs") as error:
        rate_of(rates)
    assert all(f"{hertz} Hz as {name}" in str(error.value) for name, hertz in rates.items())
    assert rate_of(rates, fs=200) == 200


def test_the_flag_must_choose_a_stated_rate(rate_of):
    with pytest.raises(RecordError, match="500 Hz as fs and 200 Hz as fs_new"):
        rate_of({"fs": 500, "fs_new": 200}, fs=360)


def test_the_original_beside_its_resampled_copy(rate_of, ecg):
    arrays = {"small": ecg.signal[:, ::2], "fs": 100, "fs_orig": 200}
    assert rate_of(arrays, "#small") == 100
    with pytest.raises(RecordError, match="100 Hz as fs and 200 Hz as fs_orig"):
        rate_of(arrays)
    assert rate_of(arrays, fs=200) == 200


def test_each_ecg_of_a_stack_has_its_own_current_rate(rate_of, ecg):
    arrays = {"ecg": np.array([ecg.signal] * 2), "org_fs": [500, 1000], "curr_fs": [200, 250]}
    assert [rate_of(arrays, part) for part in ("#0", "#1")] == [200, 250]


def test_labels_are_no_resampled_copy(rate_of, ecg):
    stack = np.array([ecg.signal[:, :400]] * 80)
    assert rate_of({"ecg": stack, "y": np.ones(80), "fs": 200, "org_fs": 1000}, "#0") == 200


def test_the_nearest_plain_rate_holds(ecg, tmp_path):
    save_hdf5(tmp_path / "a.h5", {"fs": 500, "visit/ecg": ecg.signal, "visit/fs": 200})
    assert read_record(tmp_path / "a.h5", units="mV", leads=STANDARD_LEADS).fs == 200
