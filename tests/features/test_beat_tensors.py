import numpy as np
import onnxruntime
import pytest
import pywt
import torch
from coarse_products import coarse_products
from mvmd_signals import sharp_signals

from mi_dl.datasets.synthetic import simulate_record
from mi_dl.dsp import mvmd
from mi_dl.features.base import BeatTensor
from mi_dl.features.mvmd_modes import MvmdModes
from mi_dl.features.preprocessing import Preprocessing, prepare
from mi_dl.features.registry import REPRESENTATIONS, representation_class
from mi_dl.features.waveform import Waveform
from mi_dl.features.wavelet_bands import WaveletBands
from mi_dl.graphs.files import make_model
from mi_dl.graphs.values import Recorder

TENSORS = [
    Waveform(),
    Waveform(step=8),
    WaveletBands(),
    MvmdModes(),
    MvmdModes(exact=False),
    MvmdModes(exact=False, keep_modes=2, max_iter=70),
    MvmdModes(step=5, keep_modes=2, tau=0.1, max_iter=40, exact=False),
]


@pytest.fixture(scope="module")
def beats():
    settings = Preprocessing(leads=("X", "Y", "Z"), lowpass_hz=100)
    beats = prepare(simulate_record("AMI", seconds=5), settings).beats()
    return np.stack([beats[0], beats[1], 1e-3 * beats[2], 0 * beats[0], *sharp_signals(beats[0])])


def test_no_tensor_is_left_out():
    classes = {representation_class(name) for name in REPRESENTATIONS}
    assert {c for c in classes if issubclass(c, BeatTensor)} == {type(t) for t in TENSORS}


@pytest.mark.parametrize("tensor", TENSORS, ids=repr)
def test_numpy_torch_and_onnx_agree(tensor, beats):
    expected = tensor.transform(beats)
    assert expected.shape == (len(beats), *tensor.shape(3))
    given = Recorder("test").input("beats")
    output = tensor.transform_in_graph(given, 3)
    model = make_model(given.recorder.finish([given.info(["n", 3, 651])], [output.info()]))
    session = onnxruntime.InferenceSession(model.SerializeToString())
    # The first two alone are a batch in which no beat needs the exact form.
    in_graph = np.concatenate(
        [session.run(None, {"beats": part})[0] for part in np.split(beats, [2])]
    )
    peaks = np.abs(beats).max(axis=(1, 2), keepdims=True)
    # "cpu:0" is a torch device, so this is the code that a GPU runs.
    for result in (in_graph, tensor.transform(beats, "cpu:0")):
        assert (np.abs(result - expected) <= 2e-4 * peaks).all()


@pytest.mark.filterwarnings("ignore:Level value")
def test_wavelet_bands_match_pywavelets(beats):
    coefficients = pywt.wavedec(beats, "bior4.4", level=6)
    tensor = WaveletBands().transform(beats).reshape(len(beats), 3, 4, 651)
    for band in range(4):
        alone = [c * (index == band) for index, c in enumerate(coefficients)]
        expected = pywt.waverec(alone, "bior4.4")[..., :651]
        np.testing.assert_allclose(tensor[:, :, band], expected, atol=1e-5)


class ProductPrecisions(torch.overrides.TorchFunctionMode):
    """Notes how CUDA would have computed each matrix product, since a CPU has no TF32."""

    def __init__(self):
        self.seen = set()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if "matmul" in function.__name__:
            self.seen.add(torch.backends.cuda.matmul.fp32_precision)
        return function(*args, **(kwargs or {}))


def test_wavelet_bands_do_not_depend_on_the_callers_precision(beats):
    expected = WaveletBands().transform(beats, "cpu:0")
    with coarse_products("cpu"), ProductPrecisions() as precisions:
        np.testing.assert_array_equal(WaveletBands().transform(beats, "cpu:0"), expected)
        assert torch.backends.cuda.matmul.fp32_precision == "tf32"
    assert precisions.seen == {"ieee"}


@pytest.mark.parametrize("exact", [False, True])
def test_a_channel_is_five_times_the_lead_plus_the_mode(beats, exact):
    channel = MvmdModes(exact=exact).transform(beats)[:, 5 * 2 + 1]
    np.testing.assert_array_equal(channel, mvmd(beats, exact=exact)[:, 2, 1])


def test_thinning_keeps_the_r_peak():
    assert 250 in Waveform(step=8).transform(np.arange(651.0)[None, None])
