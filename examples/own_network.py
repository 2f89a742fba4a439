"""Your own network in your own Trainer, on our beats, patient-wise split and metrics.

python examples/own_network.py data/ptb
"""

import sys

import pytorch_lightning as pl
from torch import nn

import mi_dl


class Tiny(nn.Module):
    def __init__(self, input_shape: tuple[int, int], n_classes: int, width: int = 16) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            *(nn.Conv1d(input_shape[0], width, 15, stride=4), nn.BatchNorm1d(width), nn.ReLU()),
            *(nn.Conv1d(width, width, 7, stride=2), nn.ReLU(), nn.AdaptiveAvgPool1d(1)),
            *(nn.Flatten(), nn.Linear(width, n_classes)),
        )

    def forward(self, inputs):
        return self.layers(inputs)


if __name__ == "__main__":
    data = mi_dl.BeatDataModule.from_config("mmdcnn", {"data.root": sys.argv[1]})
    module = mi_dl.StageModule(Tiny(data.input_shape, len(data.classes)), learning_rate=0.003)
    trainer = pl.Trainer(max_epochs=10, callbacks=[pl.callbacks.EarlyStopping("validation_loss")])
    trainer.fit(module, data)
    (scores,) = trainer.test(module, data, verbose=False)
    print(*(f"{name} {scores[name]:.3f}" for name in ("kappa", "sensitivity", "specificity")))
