"""The models by name."""

from mi_dl.errors import UsageError, did_you_mean
from mi_dl.import_paths import is_import_path
from mi_dl.models.classical import Knn, Svm
from mi_dl.models.imported import ImportedSettings
from mi_dl.models.mlp import MLP, MLPSettings
from mi_dl.models.mmdcnn import MMDCNN, MMDCNNSettings
from mi_dl.models.network import Network, NetworkSettings
from mi_dl.models.resnet import ResNet, ResNetSettings

ModelSettings = NetworkSettings | Knn | Svm

_ALL: tuple[type[ModelSettings], ...] = (MMDCNNSettings, ResNetSettings, MLPSettings, Knn, Svm)
MODELS = {model.name: model for model in _ALL}
# The classes that a checkpoint may name.
NETWORKS: dict[str, type[Network]] = {"MMDCNN": MMDCNN, "ResNet": ResNet, "MLP": MLP}


def model_class(name: str) -> type[ModelSettings]:
    if is_import_path(name):
        return ImportedSettings
    if name not in MODELS:
        raise UsageError(
            f"Unknown model.name '{name}'. {did_you_mean(name, MODELS)} Name a network of your "
            "own as module.Class."
        )
    return MODELS[name]
