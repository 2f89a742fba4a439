"""Choose hyperparameters on the validation set with Optuna, then score the test set once.

pip install optuna
python examples/search.py data/ptb
"""

import sys

import optuna
import pytorch_lightning as pl

import mi_dl

FIXED = {"data.root": sys.argv[1], "targets": ["mi"], "trainer.max_epochs": 8}


class Pruning(pl.Callback):
    """Ends a trial that is doing worse than the earlier ones did at the same epoch."""

    def __init__(self, trial: optuna.Trial) -> None:
        self.trial = trial

    def on_validation_end(self, trainer, module):
        self.trial.report(float(trainer.callback_metrics["validation_loss"]), trainer.current_epoch)
        if self.trial.should_prune():
            raise optuna.TrialPruned


def objective(trial: optuna.Trial) -> float:
    trial.suggest_float("trainer.learning_rate", 1e-5, 1e-2, log=True)
    trial.suggest_float("model.dropout", 0, 0.5)
    out, settings = f"checkpoints/search/{trial.number}", FIXED | trial.params
    result = mi_dl.train("morphology", out, settings, test=False, callbacks=[Pruning(trial)])
    return result["history"][-1]["validation_loss"]


pruner = optuna.pruners.MedianPruner(n_startup_trials=1)
study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0), pruner=pruner)
study.optimize(objective, n_trials=6)

best = f"checkpoints/search/{study.best_trial.number}"
metrics = mi_dl.train("morphology", best, FIXED | study.best_params, resume=True)
print(f"{best}: test auroc {metrics['detection']['record']['auroc']:.3f}")
