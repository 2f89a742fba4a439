"""Networks, as plain torch modules, and the classical classifiers."""

from mi_dl.models.mlp import MLP
from mi_dl.models.mmdcnn import MMDCNN
from mi_dl.models.resnet import ResNet

__all__ = ["MLP", "MMDCNN", "ResNet"]
