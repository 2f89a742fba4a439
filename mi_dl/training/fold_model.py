"""The fitted stages of one fold, taken together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import expit, logsumexp

from mi_dl.batches.prepared_cohort import PreparedCohort
from mi_dl.batches.splits import TRAIN, VALIDATION
from mi_dl.batches.targets import stage_targets
from mi_dl.config.settings import Config
from mi_dl.datasets.findings import finding_labels
from mi_dl.devices.cluster import Cluster
from mi_dl.evaluation.calibration import Calibration, fit_calibration, fit_scales_and_biases
from mi_dl.evaluation.lead_set_table import LeadSetTable
from mi_dl.evaluation.scores import Scores, site_indices
from mi_dl.features.base import Stage
from mi_dl.records.lead_sets import set_numbers
from mi_dl.records.leads import STANDARD_LEADS
from mi_dl.training.fitted_stage import FittedClassifier, FittedNetwork, open_stage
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


@dataclass(frozen=True, eq=False)
class FoldModel:
    """`findings` follow the classes in the first stage's logits. `lead_sets` is for any leads."""

    config: Config
    fold: int
    stages: Mapping[Stage, FittedNetwork | FittedClassifier]
    findings: tuple[str, ...]
    calibration: Calibration | None = None
    lead_sets: LeadSetTable | None = None

    @classmethod
    def uncalibrated(cls, run: Run, fold: int, device: str = "cpu") -> Self:
        stages = {stage: open_stage(run, fold, stage, device) for stage in run.stages}
        findings = tuple(run.finished_stage(fold, run.stages[0])["findings"])
        return cls(run.config, fold, stages, findings)

    @classmethod
    def of_run(cls, run: Run, fold: int, device: str = "cpu") -> Self:
        model = cls.uncalibrated(run, fold, device)
        return replace(model, calibration=run.calibration(fold), lead_sets=run.lead_sets(fold))

    def places(self, findings: Sequence[str]) -> list[int]:
        return [self.findings.index(name) for name in findings]

    def _first_stage(self, values: np.ndarray) -> list[np.ndarray]:
        """The log-odds of MI, the findings' logits, and the logits of the classes that are MI."""
        logits = next(iter(self.stages.values())).logits(values)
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

    def parts(self, logits: np.ndarray) -> list[np.ndarray]:
        """The log-odds of MI, and the logits of the findings and of the sites."""
        log_odds, findings, sites = np.split(logits, [1, 1 + len(self.findings)], axis=1)
        return [log_odds[:, 0], findings, sites]

    def row_logits(
        self, prepared: PreparedCohort, rows: np.ndarray, cluster: Cluster
    ) -> np.ndarray:
        if len(rows) == 0:
            return np.empty((0, 1 + len(self.findings) + len(prepared.sites)))
        values = prepared.rows.values
        return cluster.map_batches(lambda batch: self.logits(values[batch]), rows, SCORING_BATCH)

    def with_calibration(
        self, prepared: PreparedCohort, cluster: Cluster, site_weights: np.ndarray | None
    ) -> Self:
        """Fitted on the validation set. `site_weights` are those that the loss gave the sites."""
        rows, entries = prepared.rows_of(self.fold, VALIDATION), prepared.cohort.entries
        records = prepared.rows.records[rows]
        log_odds, findings, sites = self.parts(self.row_logits(prepared, rows, cluster))
        training = prepared.entries_of(self.fold, TRAIN)
        calibration = fit_calibration(
            log_odds,
            sites,
            records,
            np.array([entry.mi for entry in entries]),
            site_indices(entries, prepared.sites),
            stage_targets(training, "localization", prepared.sites).sum(axis=0),
            self.config.calibration,
            site_weights,
        )
        fitted = fit_scales_and_biases(findings, finding_labels(entries, self.findings)[records])
        pairs = map(tuple, fitted.tolist())
        calibration = replace(calibration, findings=dict(zip(self.findings, pairs, strict=True)))
        return replace(self, calibration=calibration)

    def calibrated(self, logits: np.ndarray, values: np.ndarray, rows: np.ndarray) -> Calibrated:
        """Turn the `logits` of `values[rows]` into probabilities."""
        calibration, table = self.calibration, self.lead_sets
        assert calibration is not None
        log_odds, findings, sites = self.parts(logits)
        given_mi = calibration.site_probabilities(sites)
        if table is None or len(rows) == 0:
            return Calibrated(
                calibration.mi_probability(log_odds),
                given_mi,
                calibration.finding_probabilities(findings),
                np.tile(calibration.thresholds, (len(rows), 1)),
            )
        sets = lead_set_numbers(values[rows])
        both = expit(
            table.scales[sets] * np.column_stack([log_odds, findings]) + table.biases[sets]
        )
        return Calibrated(both[:, 0], given_mi, both[:, 1:], table.thresholds[sets])

    def scores(self, prepared: PreparedCohort, role: int, cluster: Cluster) -> Scores:
        rows = prepared.rows_of(self.fold, role)
        own = self.calibrated(self.row_logits(prepared, rows, cluster), prepared.rows.values, rows)
        folds = np.full(len(rows), self.fold)
        return Scores(prepared.rows.records[rows], folds, own.mi, own.sites, own.thresholds)
