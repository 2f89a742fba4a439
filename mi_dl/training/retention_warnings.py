"""Say what a fine-tuned model has kept from its start for want of cases, and what it has lost."""

from collections.abc import Collection
from itertools import compress

from mi_dl.batches.auxiliary_heads import taught_classes, training_counts
from mi_dl.batches.drawn_splits import VALIDATION
from mi_dl.batches.prepared_cohort import PreparedCohort
from mi_dl.evaluation.adaptation import cases_to_show
from mi_dl.evaluation.calibration import MIN_RECORDS_FOR_THRESHOLD
from mi_dl.evaluation.sample_size import class_words
from mi_dl.inference.description import Description
from mi_dl.targets.infarction import MI
from mi_dl.targets.kinds import BINARY, MULTICLASS
from mi_dl.targets.target import Target
from mi_dl.training.fold_model import FoldModel


def _unfitted(model: FoldModel, prepared: PreparedCohort, target: Target) -> list[str]:
    truth = prepared.labels(target).truth[prepared.records_of(model.fold, VALIDATION)]
    positives, negatives = (truth == 1).sum(), (truth == 0).sum()
    of, cases = ("", "infarcts") if target == MI else (f" of {target.name}", "positive records")
    if min(positives, negatives) < MIN_RECORDS_FOR_THRESHOLD:
        return [f"the calibration and both thresholds{of}"]
    if positives < cases_to_show(model.config.calibration.sensitivity):
        return [f"the high-sensitivity threshold{of}, which {positives} {cases} cannot confirm"]
    return []


def _untaught(
    model: FoldModel, prepared: PreparedCohort, before: Description, kept: Collection[str]
) -> list[str]:
    parts = []
    for target in model.outputs:
        if target.kind is not BINARY and (target.name in kept or target.auxiliary is not None):
            untaught = ~taught_classes(prepared, model.fold, target)
            whole = untaught.all() and target.auxiliary is None
            known = before.outputs_by_name.get(target.name, target).classes
            names = ", ".join(name for name in compress(target.classes, untaught) if name in known)
            parts.append(f"the {class_words(target)[1]}" if whole else names)
    for target in model.outputs:
        if target.kind is BINARY and target.name in kept:
            parts += _unfitted(model, prepared, target)
    return list(filter(None, parts))


def _lost(
    model: FoldModel, prepared: PreparedCohort, before: Description, kept: Collection[str]
) -> list[str]:
    """A model for other targets is not expected to give those of its start."""
    now, parts = {target.name: target for target in model.outputs}, []
    for old in before.outputs:
        own, first = now.get(old.name), MI if old.is_built_in else old.given or old
        if old.kind is BINARY or own == old or first.name not in now:
            continue
        given = own.classes if own else ()
        if own and own.kind is MULTICLASS and own.name in kept:
            taught = compress(given, taught_classes(prepared, model.fold, own))
            given = (*taught, *(name for name in given if name in old.classes))
        elif own and own.kind is MULTICLASS:
            given = tuple(compress(given, training_counts(prepared, model.fold, own)))
        listed = dict.fromkeys([*(own.classes if own else ()), *old.classes])
        parts.append(", ".join(name for name in listed if name not in given))
    if before.preprocessing.any_leads and not prepared.preprocessing.any_leads:
        parts.append("a prediction from fewer leads")
    for old in before.outputs:
        if old.kind is BINARY and now.get(old.name) == old and old.name not in kept:
            parts += [f"a sound fit of {what}" for what in _unfitted(model, prepared, old)]
    return list(filter(None, parts))


def retention_warnings(
    model: FoldModel, prepared: PreparedCohort, before: Description, kept: Collection[str]
) -> tuple[str, ...]:
    """`kept` names the outputs whose calibration has started from that of `before`."""
    name = before.method
    untaught, lost = (find(model, prepared, before, kept) for find in (_untaught, _lost))
    found = {
        f"Fine-tuned on too few cases of these, which are kept from {name}": untaught,
        f"Fine-tuned from {name} into a model that does not give": lost,
    }
    return tuple(f"{words}: {'; '.join(parts)}." for words, parts in found.items() if parts)
