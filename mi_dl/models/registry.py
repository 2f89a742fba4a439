"""The models by name."""

from dataclasses import fields
from typing import Any

from mi_dl.errors import UsageError, did_you_mean
from mi_dl.import_paths import is_import_path
from mi_dl.models.classical import ClassifierSettings, Knn, Svm
from mi_dl.models.compact_mmdcnn import CompactMMDCNN, CompactMMDCNNSettings
from mi_dl.models.estimators import PACKAGE, Estimator
from mi_dl.models.imported import ImportedSettings
from mi_dl.models.mlp import MLP, MLPSettings
from mi_dl.models.mmdcnn import MMDCNN, MMDCNNSettings
from mi_dl.models.network import Network, NetworkSettings
from mi_dl.models.resnet import ResNet, ResNetSettings
from mi_dl.models.strip_resnet import StripResNet, StripResNetSettings

ModelSettings = NetworkSettings | ClassifierSettings

_SETTINGS: dict[type, Any] = {
    MMDCNN: MMDCNNSettings,
    CompactMMDCNN: CompactMMDCNNSettings,
    ResNet: ResNetSettings,
    StripResNet: StripResNetSettings,
    MLP: MLPSettings,
}
MODELS: dict[str, type[ModelSettings]] = {one.name: one for one in (*_SETTINGS.values(), Knn, Svm)}
# The classes that a checkpoint may name.
NETWORKS: dict[str, type[Network]] = {network.__name__: network for network in _SETTINGS}


def model_class(name: str) -> type[ModelSettings]:
    if is_import_path(name):
        return Estimator if name.startswith(PACKAGE) else ImportedSettings
    if name not in MODELS:
        raise UsageError(
            f"Unknown model.name '{name}'. {did_you_mean(name, MODELS)} Name a network of your "
            "own as module.Class, and a classifier as sklearn.module.Class."
        )
    return MODELS[name]


def settings_of(network: object) -> dict[str, Any] | None:
    """The section `model` of a config that builds this network; None unless it is one of ours."""
    if (settings := _SETTINGS.get(type(network))) is None:
        return None
    arguments = vars(network)["arguments"]
    return {"name": settings.name} | {one.name: arguments[one.name] for one in fields(settings)}
