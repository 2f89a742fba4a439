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
