from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.special import logit
from small_runs import train

import mi_dl
from mi_dl.config.loading import load_config
from mi_dl.datasets.synthetic import simulate_record
from mi_dl.errors import UsageError
from mi_dl.features.preprocessing import prepare
from mi_dl.inference.bundle import SHIPPED, Bundle, find_model

RELEASED = Path(__file__).parent.parent / "released"


@pytest.mark.parametrize("name", SHIPPED)
def test_a_shipped_network_is_the_one_in_the_onnx_graph(name):
    bundle = Bundle(find_model(name))
    sites = (None, "AMI", "IMI", "ILMI", "ASMI")
    settings = bundle.description.preprocessing
    beats = np.stack([prepare(simulate_record(site), settings).median_beat() for site in sites])
    scores = bundle.score(beats)
    mi, given_mi = scores["mi"][:, 0], scores["site"]
    inputs = torch.from_numpy(load_config(name).features.transform(beats))
    with torch.no_grad():
        detection = mi_dl.load_network(name)(inputs).numpy()
        localization = mi_dl.load_network(name, stage="localization")(inputs).numpy()
    # Calibration only scales and shifts the logits.
    assert np.corrcoef(logit(mi), detection[:, 1] - detection[:, 0])[0, 1] > 0.9999
    odds = np.log(given_mi[:, 3] / given_mi[:, 2]), localization[:, 3] - localization[:, 2]
    assert np.corrcoef(*odds)[0, 1] > 0.9999


def assert_all_forms_agree(run, stage, shape):
    inputs = torch.randn(3, *shape)
    state = torch.get_rng_state()
    networks = [mi_dl.load_network(source, stage) for source in (run, run / "model")]
    assert torch.equal(state, torch.get_rng_state())
    module = mi_dl.StageModule.load_from_checkpoint(run / "fold-1" / stage / "last.ckpt")
    for network in networks:
        assert not network.training
        assert torch.equal(network(inputs), module.eval()(inputs))
    return networks[0], inputs


@pytest.mark.parametrize("stage", ["detection", "localization"])
def test_a_run_its_model_and_its_checkpoint_hold_one_network(small_run, stage):
    network, inputs = assert_all_forms_agree(small_run, stage, (15, 651))
    assert torch.equal(network.head(network.embed(inputs)), network(inputs))
    assert_all_forms_agree(RELEASED / "format-1-resnet-vcg", stage, (3, 82))


def test_an_mlp_keeps_its_scaler(cohort, tmp_path):
    options = {"selection.ranking": "auto", "selection.detection_keep": 5}
    network, _ = assert_all_forms_agree(
        train(cohort, tmp_path, "morphology", options), "detection", (5,)
    )
    assert network.has_scaler


def test_what_is_not_there(small_run):
    for source in (small_run, "resnet"):
        with pytest.raises(UsageError, match="Choose from: detection, localization"):
            mi_dl.load_network(source, "joint")
        with pytest.raises(UsageError, match="fold"):
            mi_dl.load_network(source, fold=2)
    for folder in ("", "model"):
        with pytest.raises(UsageError, match="knn, which is no network"):
            mi_dl.load_network(RELEASED / "format-1-obwfb-paper" / folder)
