"""A feature function of your own, joined to a built-in set, with a random forest.

python examples/own_features.py data/ptb
"""

import sys

import numpy as np
from sklearn.ensemble import RandomForestClassifier

import mi_dl


def qrs_energy(beat: np.ndarray, leads: tuple[str, ...]) -> dict[str, float]:
    """`beat` is (leads, 651) in mV at 1000 Hz, with the R peak at sample 250."""
    energies = beat[:, 200:300].var(axis=1)
    return {f"{lead}_qrs_energy": value for lead, value in zip(leads, energies, strict=True)}


if __name__ == "__main__":
    settings = {
        "data.root": sys.argv[1],
        # By its import path, since the model needs the function again to predict.
        "features.name": ["morphology", "own_features.qrs_energy"],
        "model.name": RandomForestClassifier,
        "model.init_args": {"min_samples_leaf": 20},
    }
    metrics = mi_dl.train("morphology", "checkpoints/forest", settings)
    print(f"test auroc {metrics['detection']['record']['auroc']:.3f}")
