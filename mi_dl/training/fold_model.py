"""The fitted stages of one fold, taken together."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logsumexp

from mi_dl.batches.prepared_cohort import PreparedCohort
from mi_dl.batches.splits import TRAIN, VALIDATION
from mi_dl.batches.targets import stage_targets
from mi_dl.batches.task import Task
from mi_dl.datasets.findings import finding_labels
from mi_dl.evaluation.calibration import Calibration, fit_calibration, fit_scales_and_biases
from mi_dl.evaluation.scores import Scores, site_indices
from mi_dl.models.network import NetworkSettings
from mi_dl.records.lead_sets import set_numbers
from mi_dl.records.leads import STANDARD_LEADS
from mi_dl.training.cluster import Cluster
from mi_dl.training.fitted_stage import open_stage
from mi_dl.training.run_folder import Run

SCORING_BATCH = 256


def lead_set_numbers(values: np.ndarray) -> np.ndarray:
    """Of (rows, 12 x bands, time) tensors, in which a missing lead is zero."""
    by_lead = values.any(axis=2).reshape(len(values), len(STANDARD_LEADS), -1)
    return set_numbers(np.any(by_lead, axis=2))


@dataclass(frozen=True, eq=False)
class Calibrated:
    """Probabilities by row, and the (rows, 2) thresholds that go with them."""

    mi: np.ndarray
    sites: np.ndarray
    findings: np.ndarray
    thresholds: np.ndarray


class FoldModel:
    def __init__(self, run: Run, fold: int, device: str = "cpu") -> None:
        self.run, self.fold = run, fold
        self.stages = {stage: open_stage(run, fold, stage, device) for stage in run.stages}
        self.findings = tuple(run.finished_stage(fold, run.stages[0])["findings"])

    def _first_stage(self, values: np.ndarray) -> list[np.ndarray]:
        """The log-odds of MI, the findings' logits, and the logits of the classes that are MI."""
        logits = self.stages[self.run.stages[0]].logits(values)
        classes, findings = np.split(logits, [logits.shape[1] - len(self.findings)], axis=1)
        log_odds = logsumexp(classes[:, 1:], axis=1, keepdims=True) - classes[:, :1]
        return [log_odds, findings, classes[:, 1:]]

    def detector_logits(self, values: np.ndarray) -> np.ndarray:
        """(rows, 1 + findings): the log-odds of MI, then of each finding."""
        return np.hstack(self._first_stage(values)[:2])

    def logits(self, values: np.ndarray) -> np.ndarray:
        """(rows, 1 + findings + sites)."""
        *detector, infarcts = self._first_stage(values)
        if "localization" in self.stages:
            return np.hstack([*detector, self.stages["localization"].logits(values)])
        return np.hstack([*detector, infarcts] if "joint" in self.stages else detector)

    def _parts(self, logits: np.ndarray) -> list[np.ndarray]:
        log_odds, findings, sites = np.split(logits, [1, 1 + len(self.findings)], axis=1)
        return [log_odds[:, 0], findings, sites]

    def _row_logits(
        self, prepared: PreparedCohort, rows: np.ndarray, cluster: Cluster
    ) -> np.ndarray:
        if len(rows) == 0:
            return np.empty((0, 1 + len(self.findings) + len(prepared.sites)))
        values = prepared.rows.values
        return cluster.map_batches(lambda batch: self.logits(values[batch]), rows, SCORING_BATCH)

    def _site_weights(self, prepared: PreparedCohort) -> np.ndarray | None:
        if not (prepared.sites and isinstance(self.run.config.model, NetworkSettings)):
            return None
        task = Task(self.run.config, prepared, self.fold, self.run.stages[-1])
        return task.class_weights[-len(prepared.sites) :]

    def calibrate(self, prepared: PreparedCohort, cluster: Cluster) -> Calibration:
        rows, entries = prepared.rows_of(self.fold, VALIDATION), prepared.cohort.entries
        records = prepared.rows.records[rows]
        log_odds, findings, sites = self._parts(self._row_logits(prepared, rows, cluster))
        training = prepared.entries_of(self.fold, TRAIN)
        calibration = fit_calibration(
            log_odds,
            sites,
            records,
            np.array([entry.mi for entry in entries]),
            site_indices(entries, prepared.sites),
            stage_targets(training, "localization", prepared.sites).sum(axis=0),
            self.run.config.calibration,
            self._site_weights(prepared),
        )
        fitted = fit_scales_and_biases(findings, finding_labels(entries, self.findings)[records])
        pairs = map(tuple, fitted.tolist())
        return replace(calibration, findings=dict(zip(self.findings, pairs, strict=True)))

    def calibrated(self, logits: np.ndarray, values: np.ndarray, rows: np.ndarray) -> Calibrated:
        """Turn the `logits` of `values[rows]` into probabilities."""
        calibration, table = self.run.calibration(self.fold), self.run.lead_sets(self.fold)
        log_odds, findings, sites = self._parts(logits)
        given_mi = calibration.site_probabilities(sites)
        if table is None or len(rows) == 0:
            thresholds = calibration.balanced_threshold, calibration.sensitive_threshold
            return Calibrated(
                calibration.mi_probability(log_odds),
                given_mi,
                calibration.finding_probabilities(findings),
                np.tile(thresholds, (len(rows), 1)),
            )
        sets = lead_set_numbers(values[rows])
        both = expit(
            table.scales[sets] * np.column_stack([log_odds, findings]) + table.biases[sets]
        )
        return Calibrated(both[:, 0], given_mi, both[:, 1:], table.thresholds[sets])

    def scores(self, prepared: PreparedCohort, role: int, cluster: Cluster) -> Scores:
        rows = prepared.rows_of(self.fold, role)
        own = self.calibrated(self._row_logits(prepared, rows, cluster), prepared.rows.values, rows)
        folds = np.full(len(rows), self.fold)
        return Scores(prepared.rows.records[rows], folds, own.mi, own.sites, own.thresholds)
