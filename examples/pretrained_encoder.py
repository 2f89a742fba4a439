"""Fine-tune an encoder that has ECGFounder's contract, and deploy it as one ONNX file.

python examples/pretrained_encoder.py data/ptb

ECGFounder takes 10 s at 500 Hz, filtered to 0.67-40 Hz with a notch, with one z-score over all
leads. The encoder here is a small stand-in with random weights. The real weights were not tried.
"""

import sys

import numpy as np
import torch
from torch import nn

import mi_dl
from mi_dl.transforms import Notch, ZScore


def stand_in() -> nn.Module:
    """Put the published network here, without its last layer."""
    convolution = nn.Conv1d(12, 16, 16, stride=16)
    return nn.Sequential(convolution, nn.BatchNorm1d(16), nn.ReLU(), nn.AdaptiveAvgPool1d(1))


class Classifier(nn.Module):
    def __init__(self, input_shape: tuple[int, int], n_classes: int) -> None:
        super().__init__()
        self.encoder, self.head = stand_in(), nn.Linear(16, n_classes)

    def forward(self, inputs):
        return self.head(self.encoder(inputs).flatten(1))


if __name__ == "__main__":
    torch.save({"state_dict": stand_in().state_dict(), "auroc": np.float64(0.9)}, "encoder.pth")
    settings = {
        "data.root": sys.argv[1],
        "targets": ["mi"],
        "preprocess": {"strip_fs": 500, "highpass_hz": 0.67, "lowpass_hz": 40},
        "transforms": [Notch, {"class_path": ZScore, "init_args": {"by_lead": False}}],
        "model": {"name": Classifier, "weights": "encoder.pth", "weights_into": "encoder"},
        "trainer": {"freeze": ["encoder"], "unfreeze_epoch": 3, "max_epochs": 4},
    }
    mi_dl.train("strip", "checkpoints/encoder", settings)

    data = mi_dl.BeatDataModule.from_config("strip", settings)
    network = mi_dl.load_network("checkpoints/encoder", trust_code=True)
    print(mi_dl.export_model(data, "encoder-model", network, fs=500) / "record.onnx")
