"""Networks, as plain torch modules, and the classical classifiers."""

from typing import TYPE_CHECKING

__all__ = ["MLP", "MMDCNN", "CompactMMDCNN", "ResNet"]

if TYPE_CHECKING:
    from mi_dl.models.compact_mmdcnn import CompactMMDCNN
    from mi_dl.models.mlp import MLP
    from mi_dl.models.mmdcnn import MMDCNN
    from mi_dl.models.resnet import ResNet


def __getattr__(name: str) -> object:
    # On first use, so that the classical classifiers do without torch.
    if name in __all__:
        from mi_dl.models.registry import NETWORKS

        return NETWORKS[name]
    raise AttributeError(f"module 'mi_dl.models' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
