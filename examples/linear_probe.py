"""A logistic regression on the pretrained model's embedding, scored by our metrics.

python examples/linear_probe.py data/ptb

The pretrained model has seen folds 1-8 of PTB-XL, so do not test on those.
"""

import sys

import torch
from sklearn.linear_model import LogisticRegression

import mi_dl

# The preset that the model was trained with gives the inputs that it knows: one beat a record.
settings = {"data.root": sys.argv[1], "split.test_fraction": 0.3}
data = mi_dl.BeatDataModule.from_config("resnet", settings)
network = mi_dl.load_network("resnet")


@torch.no_grad()
def embedded(loader):
    parts = [(network.embed(batch.inputs), batch.labels, batch.patients) for batch in loader]
    return [torch.cat(part).numpy() for part in zip(*parts, strict=True)]


embeddings, labels, _ = embedded(data.train_dataloader())
probe = LogisticRegression(max_iter=1000).fit(embeddings, labels)

embeddings, labels, patients = embedded(data.test_dataloader())
metrics = mi_dl.evaluate_scores(labels, probe.predict_proba(embeddings), patients)
print(f"auroc {metrics['auroc']:.3f}, 95% interval {metrics['intervals']['auroc']}")
