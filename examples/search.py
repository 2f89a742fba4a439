"""Choose hyperparameters on the validation set, then score the test set once, for the winner.

python examples/search.py data/ptb
"""

import sys

import mi_dl

trials = {
    f"checkpoints/search/rate-{rate}": {"data.root": sys.argv[1], "trainer.learning_rate": rate}
    for rate in (0.0003, 0.003)
}

validation = {}
for folder, settings in trials.items():
    # With resume, a search that was interrupted goes on where it stopped.
    result = mi_dl.train("morphology", folder, settings, resume=True, test=False)
    validation[folder] = result["validation"]["detection"]["beat"]["auroc"]
    print(f"{folder}: validation auroc {validation[folder]:.3f}")

best = max(validation, key=validation.get)
metrics = mi_dl.train("morphology", best, trials[best], resume=True)
print(f"{best}: test auroc {metrics['detection']['record']['auroc']:.3f}")
