"""The fitted stages of one fold, taken together."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from mi_dl.batches.auxiliary_heads import training_counts
from mi_dl.batches.drawn_splits import VALIDATION
from mi_dl.batches.prepared_cohort import PreparedCohort
from mi_dl.batches.stored_inputs import Inputs
from mi_dl.config.settings import Config
from mi_dl.devices.cluster import Cluster
from mi_dl.evaluation.calibration import fit_calibration
from mi_dl.evaluation.infarct_scores import scores_of
from mi_dl.evaluation.metrics import mean_auroc
from mi_dl.evaluation.scores import Scores, group_means
from mi_dl.records.lead_sets import set_numbers
from mi_dl.records.leads import STANDARD_LEADS
from mi_dl.targets.calibration import Calibration
from mi_dl.targets.lead_set_table import LeadSetTable, by_lead_set
from mi_dl.targets.target import Target
from mi_dl.training.fitted_stage import FittedClassifier, FittedNetwork, open_stage
from mi_dl.training.run_folder import Run

SCORING_BATCH = 256
ByName = dict[str, np.ndarray]
InputsOf = Callable[[np.ndarray], Inputs]


def lead_set_numbers(values: np.ndarray) -> np.ndarray:
    """Of (rows, 12 x bands, time) tensors, in which a missing lead is zero."""
    leads = len(STANDARD_LEADS)
    by_lead = values.any(axis=2).reshape(len(values), leads, values.shape[1] // leads)
    return set_numbers(np.any(by_lead, axis=2))


@dataclass(frozen=True, eq=False)
class FoldModel:
    """`calibrations` are by output, and a model for any leads has `lead_sets` too.

    `warnings` say what fine-tuning lost, or could not fit. `validation_auroc` is by record,
    for each output that has one, and is known only to a model that was just calibrated.
    """

    config: Config
    fold: int
    stages: Sequence[FittedNetwork | FittedClassifier]
    calibrations: Mapping[str, Calibration] = field(default_factory=dict)
    lead_sets: LeadSetTable | None = None
    warnings: tuple[str, ...] = ()
    validation_auroc: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def uncalibrated(cls, run: Run, fold: int, device: str = "cpu") -> Self:
        return cls(run.config, fold, [open_stage(run, fold, one, device) for one in run.stages])

    @classmethod
    def of_run(cls, run: Run, fold: int, device: str = "cpu") -> Self:
        model = cls.uncalibrated(run, fold, device)
        calibrations, warnings = run.calibration(fold, model.outputs)
        table = run.lead_sets(fold, model.outputs)
        return replace(model, calibrations=calibrations, lead_sets=table, warnings=warnings)

    @property
    def outputs(self) -> list[Target]:
        """The built-in ones first."""
        outputs = (output for fitted in self.stages for output in fitted.stage.outputs)
        return sorted(outputs, key=lambda output: not output.is_built_in)

    def with_stages_for(self, outputs: Collection[Target]) -> Self:
        needed = [one for one in self.stages if any(o in outputs for o in one.stage.outputs)]
        return replace(self, stages=needed)

    def raw_scores(self, rows: np.ndarray, inputs_of: InputsOf, cluster: Cluster) -> ByName:
        """(rows, columns) of each output, before calibration."""

        def logits_of(batch: np.ndarray) -> np.ndarray:
            inputs = inputs_of(batch)
            return np.hstack([fitted.logits(inputs) for fitted in self.stages])

        ends = np.cumsum([fitted.stage.width for fitted in self.stages])
        logits = np.empty((0, ends[-1]))
        if len(rows):
            logits = cluster.map_batches(logits_of, rows, SCORING_BATCH)
        scores: ByName = {}
        for fitted, own in zip(self.stages, np.split(logits, ends[:-1], axis=1), strict=True):
            scores |= fitted.stage.scores(own)
        return scores

    def with_calibration(
        self, prepared: PreparedCohort, cluster: Cluster, class_weights: Mapping[str, np.ndarray]
    ) -> Self:
        """Fitted on the validation set. `class_weights` are those that each stage's loss had."""
        rows, calibrations = prepared.rows_of(self.fold, VALIDATION), {}
        scores = self.raw_scores(rows, prepared.inputs, cluster)
        for stage in (fitted.stage for fitted in self.stages):
            weights = class_weights.get(stage.name)
            for target in stage.outputs:
                calibrations[target.name] = fit_calibration(
                    target,
                    scores[target.name],
                    prepared.records[rows],
                    prepared.labels(target).truth,
                    self.config.calibration,
                    training_counts(prepared, self.fold, target),
                    None if weights is None else weights[-len(target.classes) :],
                )
        records, record = np.unique(prepared.records[rows], return_inverse=True)
        areas = {}
        for target in self.outputs:
            marks = target.kind.column_marks(prepared.labels(target).truth[records], target.classes)
            if ((marks == 1).any(axis=0) & (marks == 0).any(axis=0)).any():
                by_row = calibrations[target.name].probabilities(target, scores[target.name])
                areas[target.name] = mean_auroc(marks, group_means(by_row, record))
        return replace(self, calibrations=calibrations, validation_auroc=areas)

    def probabilities(
        self, rows: np.ndarray, inputs_of: InputsOf, cluster: Cluster
    ) -> tuple[ByName, ByName]:
        """Of the rows for each output, and the thresholds that go with them."""
        scores, own = self.raw_scores(rows, inputs_of, cluster), dict(self.calibrations)
        if self.lead_sets:
            sets = lead_set_numbers(inputs_of(rows).values)
            for target in by_lead_set(self.outputs):
                own[target.name] = self.lead_sets.calibration(target).for_sets(sets)
        probabilities = {t.name: own[t.name].probabilities(t, scores[t.name]) for t in self.outputs}
        return probabilities, {name: one.thresholds for name, one in own.items()}

    def scores(self, prepared: PreparedCohort, role: int, cluster: Cluster) -> Scores:
        rows = prepared.rows_of(self.fold, role)
        found = self.probabilities(rows, prepared.inputs, cluster)
        return scores_of(self.outputs, prepared.records[rows], self.fold, *found)
