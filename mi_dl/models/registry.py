"""The models by name."""

from mi_dl.errors import UsageError, did_you_mean
from mi_dl.models.classical import Knn, Svm
from mi_dl.models.mlp import Mlp
from mi_dl.models.mmdcnn import Mmdcnn
from mi_dl.models.network import NetworkSettings
from mi_dl.models.resnet import Resnet

ModelSettings = NetworkSettings | Knn | Svm

_ALL: tuple[type[ModelSettings], ...] = (Mmdcnn, Resnet, Mlp, Knn, Svm)
MODELS = {model.name: model for model in _ALL}


def model_class(name: str) -> type[ModelSettings]:
    if name not in MODELS:
        raise UsageError(f"Unknown model.name '{name}'. {did_you_mean(name, MODELS)}")
    return MODELS[name]
