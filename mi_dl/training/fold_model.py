"""The fitted stages of one fold, taken together."""

import numpy as np
from scipy.special import logsumexp

from mi_dl.batches.prepared_cohort import PreparedCohort
from mi_dl.batches.splits import TRAIN, VALIDATION
from mi_dl.batches.targets import stage_targets
from mi_dl.evaluation.calibration import Calibration, fit_calibration
from mi_dl.evaluation.scores import Scores, site_indices
from mi_dl.training.cluster import Cluster
from mi_dl.training.fitted_stage import open_stage
from mi_dl.training.run_folder import Run

_BATCH = 256


class FoldModel:
    def __init__(self, run: Run, fold: int, device: str = "cpu") -> None:
        self.run, self.fold = run, fold
        self.stages = {stage: open_stage(run, fold, stage, device) for stage in run.stages}

    def logits(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(rows, 1 + sites): the log-odds of MI, then the sites' logits."""
        first, *rest = (stage.logits(values, rows) for stage in self.stages.values())
        log_odds = logsumexp(first[:, 1:], axis=1, keepdims=True) - first[:, :1]
        return np.hstack([log_odds, *([first[:, 1:]] if "joint" in self.stages else rest)])

    def _row_logits(
        self, prepared: PreparedCohort, rows: np.ndarray, cluster: Cluster
    ) -> np.ndarray:
        return cluster.map_batches(
            lambda batch: self.logits(prepared.rows.values, batch), rows, _BATCH
        )

    def calibrate(self, prepared: PreparedCohort, cluster: Cluster) -> Calibration:
        rows, entries = prepared.rows_of(self.fold, VALIDATION), prepared.cohort.entries
        logits = self._row_logits(prepared, rows, cluster)
        training = prepared.entries_of(self.fold, TRAIN)
        return fit_calibration(
            logits[:, 0],
            logits[:, 1:],
            prepared.rows.records[rows],
            np.array([entry.mi for entry in entries]),
            site_indices(entries, prepared.sites),
            stage_targets(training, "localization", prepared.sites).sum(axis=0),
            self.run.config.calibration,
        )

    def scores(self, prepared: PreparedCohort, role: int, cluster: Cluster) -> Scores:
        rows, calibration = prepared.rows_of(self.fold, role), self.run.calibration(self.fold)
        logits = np.empty((0, 1 + len(prepared.sites)))
        if len(rows):
            logits = self._row_logits(prepared, rows, cluster)
        thresholds = calibration.balanced_threshold, calibration.sensitive_threshold
        return Scores(
            prepared.rows.records[rows],
            np.full(len(rows), self.fold),
            calibration.mi_probability(logits[:, 0]),
            calibration.site_probabilities(logits[:, 1:]),
            np.tile(thresholds, (len(rows), 1)),
        )
