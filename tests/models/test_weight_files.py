"""Other people's weights, as their training scripts save them."""

import numpy as np
import pytest
import torch
from own_code import Encoded, encoder
from safetensors.torch import save_file

from mi_dl.errors import StorageError, UsageError
from mi_dl.models.imported import ImportedSettings
from mi_dl.models.network import NetworkShape

SHAPE = NetworkShape((3, 82), 2)


def loaded(path, into="encoder"):
    settings = ImportedSettings("own_code.Encoded", {}, str(path), into)
    network = settings.build(SHAPE)
    return network, settings.load_pretrained(network, SHAPE)


def under(prefix, weights):
    return {prefix + name: value for name, value in weights.items()}


@pytest.mark.parametrize(
    "wrap",
    [
        dict,
        lambda own: under("module.", own),
        lambda own: {"model": under("net.encoder.", own) | {"net.fc.bias": torch.zeros(150)}},
        lambda own: {"state_dict": own, "auroc": np.float64(0.9), "counts": np.arange(3)},
    ],
)
def test_a_torch_file(tmp_path, wrap):
    weights = encoder(3).state_dict()
    torch.save(wrap(weights), tmp_path / "weights.pth")
    network, said = loaded(tmp_path / "weights.pth")
    torch.testing.assert_close(network.encoder.state_dict(), weights, rtol=0, atol=0)
    assert "7 of the 7 tensors of encoder match" in said


def test_a_whole_network_keeps_a_new_head_for_other_classes(tmp_path):
    pretrained = Encoded((3, 82), 150)
    pretrained(torch.ones(2, 3, 82))
    save_file(pretrained.state_dict(), tmp_path / "all.safetensors")
    network, said = loaded(tmp_path / "all.safetensors", None)
    torch.testing.assert_close(network.encoder.state_dict(), pretrained.encoder.state_dict())
    assert "7 of the 9 tensors of the network match, and 2 others" in said


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (encoder(12).state_dict(), r"6 of the 7 .* 0\.weight is \(4, 12, 9\) there"),
        ({"conv.kernel": torch.zeros(1)}, r"0 of the 7 .* 0\.weight is missing.*conv\.kernel"),
        (under("a.", encoder(3).state_dict()) | under("b.", encoder(3).state_dict()), "several"),
        ([1, 2], "no named tensors"),
        (encoder(3), "holds Python objects"),
    ],
)
def test_weights_that_do_not_fit_are_refused(tmp_path, content, message):
    torch.save(content, tmp_path / "weights.pt")
    with pytest.raises(StorageError, match=rf"weights\.pt: .*{message}"):
        loaded(tmp_path / "weights.pt")


def test_a_pickle_is_not_run(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return type(tmp_path).mkdir, (tmp_path / "made",)

    torch.save({"state_dict": encoder(3).state_dict(), "extra": MakesFolder()}, tmp_path / "x.pt")
    with pytest.raises(StorageError, match="holds Python objects"):
        loaded(tmp_path / "x.pt")
    assert not (tmp_path / "made").exists()


def test_a_missing_file_or_part_and_a_cut_file(tmp_path):
    path = tmp_path / "weights.safetensors"
    with pytest.raises(UsageError, match="no such file"):
        loaded(path)
    save_file(encoder(3).state_dict(), path)
    with pytest.raises(UsageError, match="Did you mean 'encoder'"):
        loaded(path, "encodr")
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(StorageError, match="cannot be read as weights"):
        loaded(path)
