import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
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


@pytest.fixture(scope="session")
def cohort(tmp_path_factory):
    """30 synthetic patients in PTB's layout: three of each site and 12 healthy. Read only."""
    from mi_dl.datasets.synthetic import write_cohort

    root = tmp_path_factory.mktemp("cohort")
    write_cohort(root, per_site=3, healthy=12, seconds=8)
    return root


@pytest.fixture(scope="session")
def small_run(cohort, tmp_path_factory):
    """A finished run of a narrow MMDCNN on `cohort`, with its model/. Read only."""
    from small_runs import train

    return train(cohort, tmp_path_factory.mktemp("runs") / "small")
