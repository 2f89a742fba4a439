import numpy as np
import pytest
from scipy.stats import zscore

from mi_dl.dsp.series import as_series, z_score
from mi_dl.errors import UsageError


def test_z_score_matches_scipy_and_zeroes_a_constant():
    x = np.random.default_rng(0).normal(3, 2, (4, 51))
    np.testing.assert_allclose(z_score(x), zscore(x, axis=-1), atol=1e-12)
    assert not z_score(np.full(51, 0.1)).any()


@pytest.mark.parametrize(("x", "message"), [([1, 2], "3 or more.*not 2"), ([1, np.nan, 2], "NaN")])
def test_short_and_broken_series_are_refused(x, message):
    with pytest.raises(UsageError, match=message):
        as_series(x, "A measure", 3)
