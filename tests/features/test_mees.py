import numpy as np
import pytest
import pywt
from sklearn.decomposition import PCA

from mi_dl.errors import UsageError
from mi_dl.features.mees import Mees

LEADS = [f"L{number}" for number in range(12)]
SIGNAL = np.random.default_rng(0).normal(size=(12, 9000)).cumsum(axis=1)
PEAKS = np.arange(300, 8500, 800)


def reference(segment):
    bands = pywt.wavedec(segment, "bior4.4", level=6)[:4]
    energies = [np.mean(band**2, axis=1) for band in bands]
    return np.hstack(energies + [PCA(6).fit(band.T).explained_variance_ for band in bands])


def test_detection_sees_the_frame_and_localization_the_beat():
    mees = Mees(denoise=False)
    rows = mees.extract(SIGNAL, PEAKS, LEADS)
    np.testing.assert_array_equal(rows.peaks, PEAKS[:8])
    frame = reference(SIGNAL[:, PEAKS[4] - 250 : PEAKS[7] + 401])
    np.testing.assert_allclose(rows.values[4:, mees.columns(True, LEADS)], [frame] * 4, rtol=1e-5)
    beat = reference(SIGNAL[:, PEAKS[5] - 250 : PEAKS[5] + 401])
    np.testing.assert_allclose(rows.values[5, mees.columns(False, LEADS)], beat, rtol=1e-5)


@pytest.mark.parametrize(("subset", "count"), [("all", 72), ("energy", 48), ("eigenvalues", 24)])
def test_subsets_are_the_columns_of_the_same_name(subset, count):
    mees = Mees(subset=subset, frame_beats=1)
    values = mees.extract(SIGNAL, PEAKS[:8], LEADS).values
    assert len(mees.columns(True, LEADS)) == count
    columns = [Mees().names(LEADS).index(name) for name in mees.names(LEADS)]
    np.testing.assert_array_equal(values, Mees().extract(SIGNAL, PEAKS, LEADS).values[:, columns])


def test_too_few_leads_are_refused():
    with pytest.raises(UsageError, match="3 leads"):
        Mees().names(LEADS[:3])
