import gc
import logging
import os
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from mi_dl.records.leads import STANDARD_LEADS
from mi_dl.records.record import Record

with suppress(ModuleNotFoundError):  # `make test-gpu` does without it
    from hypothesis import settings

    settings.register_profile(
        "seeded", derandomize=True, deadline=None, database=None, max_examples=40
    )
    settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder that holds ptb/, ptb-xl/, ludb/ and samples/."""
    root = os.environ.get("MI_DL_DATA")
    if not root:
        pytest.skip("MI_DL_DATA is not set")
    return Path(root)


@pytest.fixture(scope="session", autouse=True)
def _private_places(tmp_path_factory):
    """Keep tests out of the user's cache, and off every network but the loopback one."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MI_DL_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("MI_DL_DOWNLOAD_URL", "http://127.0.0.1:9")
        yield


@pytest.fixture(autouse=True)
def _plain_logger():
    """A command sets the logger up for good, as it takes the process to be its own."""
    logger = logging.getLogger("mi_dl")
    logger.handlers, logger.propagate = [], True
    logger.setLevel(logging.NOTSET)


def pytest_collection_modifyitems(items):
    """These two are long and would come last, with the other test processes idle."""
    items.sort(key=lambda item: item.path.name not in ("test_docs.py", "test_packaging.py"))


def pytest_collection_finish():
    """Or every search for garbage would go through all that torch's import made."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session", autouse=True)
def _trace_quickly(tmp_path_factory):
    import quick_tracing

    own = tmp_path_factory.getbasetemp()
    usual = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "traces"
    # .ci/run names one folder for all its test commands.
    folder = Path(os.environ.setdefault(quick_tracing.FOLDER_VARIABLE, str(usual)))
    folder.mkdir(exist_ok=True)
    quick_tracing.install(folder)


@pytest.fixture(scope="session")
def cohort(tmp_path_factory):
    """30 synthetic patients in PTB's layout: three of each site and 12 healthy. Read only."""
    from mi_dl.datasets.synthetic import write_cohort

    root = tmp_path_factory.mktemp("cohort")
    write_cohort(root, per_site=3, healthy=12, seconds=8)
    return root


@pytest.fixture(scope="session")
def long_cohort(tmp_path_factory):
    """Half of it is more beats than one scoring batch, so that both of two ranks get some."""
    from mi_dl.datasets.synthetic import write_cohort

    root = tmp_path_factory.mktemp("long")
    write_cohort(root, per_site=3, healthy=12, seconds=20)
    return root


@pytest.fixture(scope="session")
def small_run(cohort, tmp_path_factory):
    """A finished run of a narrow MMDCNN on `cohort`, with its model/. Read only."""
    from small_runs import train

    return train(cohort, tmp_path_factory.mktemp("runs") / "small")


# Each wave as (seconds from R, width, mV in I, II and V1-V6).
WAVES = [
    (-0.16, 0.022, [0.08, 0.12, 0.04, 0.05, 0.06, 0.06, 0.06, 0.06]),
    (0.0, 0.011, [0.7, 1.2, 0.2, 0.5, 0.9, 1.4, 1.3, 1.0]),
    (0.03, 0.011, [-0.1, -0.3, -0.9, -1.3, -0.8, -0.4, -0.2, -0.1]),
    (0.27, 0.045, [0.2, 0.3, 0.05, 0.45, 0.45, 0.4, 0.3, 0.25]),
]


@pytest.fixture(scope="session")
def make_ecg():
    """A 12-lead record with R peaks at 0.5 s and every `interval` after."""

    def make(seconds=10, fs=250.0, interval=0.8, noise=0.005):
        time = np.arange(round(seconds * fs)) / fs
        phase = (time - 0.5 + 0.3 * interval) % interval - 0.3 * interval
        eight = sum(np.outer(mv, np.exp(-(((phase - at) / w) ** 2) / 2)) for at, w, mv in WAVES)
        one, two, *chest = eight + np.random.default_rng(0).normal(0, noise, eight.shape)
        limbs = [one, two, two - one, -(one + two) / 2, one - two / 2, two - one / 2]
        signal = np.rint(2000 * np.array(limbs + chest)) / 2000
        return Record(signal.astype(np.float32), STANDARD_LEADS, fs, "ecg")

    return make


@pytest.fixture(scope="session")
def ecg(make_ecg):
    """Short, because it is written in every format. Tests must not change it."""
    record = make_ecg(seconds=4, fs=200.0)
    record.signal.flags.writeable = False
    return record


@pytest.fixture
def one_thread():
    """As the processes that tests start have, so that this one's sums equal theirs bit for bit."""
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(before)
