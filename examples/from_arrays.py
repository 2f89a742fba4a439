"""From NumPy arrays of 12-lead ECGs at 100 Hz to record.onnx: python from_arrays.py FOLDER"""

import sys

import numpy as np
import onnxruntime
import pytorch_lightning as pl
from torch import nn
from torch.utils.data import DataLoader, WeightedRandomSampler

import mi_dl

x, y, who = (np.load(f"{sys.argv[1]}/{n}.npy", "r") for n in ("signals", "labels", "patients"))
leads = "I,II,III,aVR,aVL,aVF,V1,V2,V3,V4,V5,V6"
data = mi_dl.BeatDataModule.from_arrays(x, y, who, fs=100, leads=leads, config="resnet")
train, test = data.dataset("train"), data.test_dataloader()
sampler = WeightedRandomSampler(1 / train.labels.bincount()[train.labels], len(train))
network = nn.Sequential(nn.Conv1d(12, 32, 7, 3), nn.ReLU(), nn.Flatten(), nn.Linear(32 * 26, 2))
module = mi_dl.StageModule(network, 0.003, loss=nn.CrossEntropyLoss(label_smoothing=0.05))
trainer = pl.Trainer(max_epochs=8)
trainer.fit(module, DataLoader(train, 128, sampler=sampler), data.val_dataloader())
trainer.test(module, test)
model = onnxruntime.InferenceSession(mi_dl.export_model(data, "model", module) / "record.onnx")

batch = next(iter(test))  # calibration only scales and shifts the network's log-odds
p = np.hstack([model.run(None, {"signal": np.float32(x[i])})[0] for i in batch.records])
own = network.eval()(batch.inputs).diff()[:, 0].detach()
print("record.onnx and the network: correlation", np.corrcoef(np.log(p / (1 - p)), own)[0, 1])
