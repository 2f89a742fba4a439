import numpy as np
import onnxruntime
import pytest
import torch
from torch import nn

from mi_dl.export.tracing import trace_network
from mi_dl.models.compact_mmdcnn import CompactMMDCNN, CompactMMDCNNSettings
from mi_dl.models.mlp import MLPSettings
from mi_dl.models.mmdcnn import MMDCNN, MMDCNNSettings
from mi_dl.models.network import NetworkSettings, NetworkShape
from mi_dl.models.registry import MODELS
from mi_dl.models.registry import NETWORKS as CLASSES
from mi_dl.models.resnet import ResNetSettings
from mi_dl.models.strip_resnet import StripResNet, StripResNetSettings

NETWORKS = [
    (MMDCNNSettings(dense=(16,)), (15, 651)),
    (CompactMMDCNNSettings(dense=(16,), dropout=0), (15, 651)),
    (ResNetSettings(widths=(4, 8), members=2, dropout=0, extra_leads=2), (6, 82)),
    (StripResNetSettings(width=4, crop=50, dropout=0), (3, 100)),
    (MLPSettings(dropout=0), (18,)),
]


def test_no_network_is_left_out():
    registered = {model for model in MODELS.values() if issubclass(model, NetworkSettings)}
    assert registered == {type(settings) for settings, _ in NETWORKS}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "shape"), NETWORKS, ids=lambda value: getattr(value, "name", "")
)
def test_it_learns_and_exports_for_any_batch(settings, shape):
    torch.manual_seed(0)
    network = settings.build(NetworkShape(shape, 6, bands=2, side=3))
    inputs, labels = torch.randn(6, *shape), torch.arange(6)
    optimizer, losses = torch.optim.Adam(network.parameters()), []
    for _ in range(8):
        loss = nn.functional.cross_entropy(network.member_logits(inputs)[0].mean(dim=1), labels)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0]

    twin = CLASSES[type(network).__name__](**network.arguments)
    twin.load_state_dict(network.state_dict())
    assert twin.embed(inputs).shape == (6, twin.embedding_size)

    graph = trace_network(network.eval(), NetworkShape(shape, 2)).SerializeToString()
    assert b".py" not in graph
    session = onnxruntime.InferenceSession(graph)
    for count in (1, 5):
        logits = session.run(["logits"], {"inputs": inputs[:count].numpy()})[0]
        np.testing.assert_allclose(logits, network(inputs[:count]).detach(), atol=1e-5)


def test_the_compact_mmdcnn_has_the_papers_convolutions_and_ignores_a_baseline():
    def kernels(network):
        return [one.weight.shape for one in network.modules() if isinstance(one, nn.Conv2d)]

    network, beats = CompactMMDCNN((15, 651), 2).eval(), torch.randn(3, 15, 651)
    assert kernels(network) == kernels(MMDCNN((15, 651), 2, dense=(4,)))
    assert sum(parameter.numel() for parameter in network.parameters()) < 9_262_472 / 14
    torch.testing.assert_close(network(beats + torch.randn(3, 15, 1)), network(beats))


def test_mmdcnn_has_the_published_size_and_layers():
    network = MMDCNN((15, 651), 2)
    assert sum(parameter.numel() for parameter in network.parameters()) == 9_262_472

    first, second, third, fourth = (m for m in network.convolutions if isinstance(m, nn.Conv2d))
    inputs, pool = torch.randn(1, 15, 1, 651), nn.functional.max_pool2d
    maps = pool(first(inputs).relu(), (1, 3), 3)
    assert maps.shape == (1, 20, 1, 215)
    maps = fourth(third(pool(second(maps).relu(), (1, 3), 5)))
    assert maps.shape == (1, 120, 1, 32)
    torch.testing.assert_close(network.convolutions(inputs), maps)


def test_the_strip_network_trains_on_a_crop_and_scores_the_mean_of_seven():
    torch.manual_seed(0)
    network, strips = StripResNet((12, 1000), 2), torch.randn(2, 12, 1000)
    seen = []
    network.layers.register_forward_pre_hook(lambda _, given: seen.append(given[0][:, :, 0]))
    network(strips)
    for crop, strip in zip(seen[0], strips, strict=True):
        assert (strip.unfold(1, 250, 1) == crop[:, None]).all(dim=(0, 2)).sum() == 1

    short = StripResNet((12, 250), 2).eval()
    short.load_state_dict(network.state_dict())
    each = [short(strips[..., start : start + 250]) for start in range(0, 751, 125)]
    torch.testing.assert_close(network.eval()(strips), torch.stack(each).mean(dim=0))
