"""Settle each target's kind and classes from its settings and the data."""

import re
from collections import Counter
from collections.abc import Sequence

from mi_dl.errors import DataError
from mi_dl.targets.cells import NO_CLASS, YES_AND_NO, class_key, is_blank, parts_of, plain
from mi_dl.targets.infarction import BUILT_IN, MI, SITE, site_target
from mi_dl.targets.kinds import BINARY, KINDS, MULTICLASS, MULTILABEL, Kind, is_scored
from mi_dl.targets.labels import Labelled, answers_of, labels_of, where_given
from mi_dl.targets.settings import Targets, TargetSettings, given_of
from mi_dl.targets.target import Target

# More different values than this are rather a measurement, a date or an identifier.
_MOST_INFERRED_CLASSES = 30
_LISTED = 6


def _some(names: Sequence[str]) -> str:
    return ", ".join([*names[:_LISTED], *["..."] * (len(names) > _LISTED)])


def _is_yes_and_no(values: Sequence[str]) -> bool:
    keys = set(map(class_key, values))
    return any(keys <= set(map(class_key, pair)) for pair in YES_AND_NO)


def _sorted_classes(values: Sequence[str]) -> tuple[str, ...]:
    """Each in its commonest spelling; numbers by size."""
    spelled: dict[str, str] = {}
    for value, _ in Counter(values).most_common():
        spelled.setdefault(class_key(value), value)
    if all(re.fullmatch(r"-?\d+", name) for name in spelled):
        return tuple(sorted(spelled.values(), key=int))
    return tuple(sorted(spelled.values()))


def _inferred_kind(name: str, own: TargetSettings, values: Sequence[str]) -> Kind:
    stated = set(map(class_key, own.classes or ()))
    if joined := [one for one in values if parts_of(one)[1:] and class_key(one) not in stated]:
        raise DataError(
            f"The target {name} has cells such as {joined[0]!r}, which name several classes. Add "
            f"--targets.{name}.kind multilabel if a record can have any of them, or multiclass if "
            "it has one and such a record is to share its weight."
        )
    classes = own.classes or _sorted_classes(values)
    fractions = any(re.fullmatch(r"-?\d*\.\d+", one) for one in classes)
    if not own.classes and (fractions or len(classes) > _MOST_INFERRED_CLASSES):
        raise DataError(
            f"The target {name} has {len(classes)} different values ({_some(classes)}), which do "
            f"not look like classes. Group them, or add --targets.{name}.kind multiclass."
        )
    return BINARY if len(classes) <= 2 else MULTICLASS


def _inferred_classes(name: str, kind: Kind, values: Sequence[str]) -> tuple[str, ...]:
    if kind is not BINARY:
        values = [part for value in values for part in parts_of(value)]
    if kind is MULTILABEL:
        values = [value for value in values if class_key(value) != NO_CLASS]
    classes = _sorted_classes(values)
    if len(classes) < (1 if kind is MULTILABEL else 2):
        found = f"only the value {classes[0]!r}" if classes else "no labelled record"
        raise DataError(f"The target {name} has {found}, so there is nothing to learn.")
    if kind is not BINARY:
        return classes
    if not _is_yes_and_no(classes):
        raise DataError(
            f"The target {name} has the values {_some(classes)}, and does not say which is "
            f"positive. Give the negative and then the positive one, as in "
            f"--targets.{name}.classes {','.join(classes[:2])}; or add --targets.{name}.kind "
            "multiclass."
        )
    return tuple(sorted(classes, key=class_key))


def stated_target(
    name: str, own: TargetSettings, sites: Sequence[str], given: Target | None = None
) -> Target | None:
    """The target, if its settings leave nothing for the data to settle."""
    if name in BUILT_IN:
        return (site_target(sites) if name == SITE else MI)._replace(auxiliary=own.auxiliary)
    if isinstance(own.column, tuple):
        return Target(name, MULTILABEL, own.column, own.column, given, own.auxiliary)
    if not own.classes:
        return None
    kind = KINDS[own.kind] if own.kind else BINARY if len(own.classes) == 2 else MULTICLASS
    return Target(name, kind, own.classes, own.column or name, given, own.auxiliary)


def stated_targets(settings: Targets, sites: Sequence[str]) -> list[Target]:
    """Those that are not auxiliary, if the settings say enough of each; else none."""
    targets: dict[str, Target] = {}
    for name, own in settings.items():
        if own.auxiliary is None:
            if (target := stated_target(name, own, sites, targets.get(own.given or ""))) is None:
                return []
            targets[name] = target
    return list(targets.values())


def _own_target(
    name: str,
    own: TargetSettings,
    given: Target | None,
    records: Sequence[Labelled],
    before: Target | None,
) -> Target:
    column = own.column or name
    if not isinstance(column, str):
        return Target(name, MULTILABEL, column, column, given, own.auxiliary)
    cells = (records[place].cell(column) or "" for place in where_given(given, records))
    values = [plain(cell) for cell in cells if not is_blank(cell)]
    if before and not own.classes and own.kind in (None, before.kind.name):
        named = {class_key(part) for value in set(values) for part in parts_of(value)}
        if named <= {NO_CLASS, *map(class_key, before.classes)}:
            return before._replace(column=column, given=given, auxiliary=own.auxiliary)
    kind = KINDS[own.kind] if own.kind else _inferred_kind(name, own, list(dict.fromkeys(values)))
    classes = own.classes or _inferred_classes(name, kind, values)
    return Target(name, kind, classes, column, given, own.auxiliary)


def resolve_targets(
    settings: Targets,
    records: Sequence[Labelled],
    sites: Sequence[str],
    earlier: Sequence[Target] = (),
) -> tuple[Target, ...]:
    """In the order of `settings`. `site` is left out where the records name fewer than two.

    `earlier` are those of a model that is fine-tuned, whose classes stay if the data has no others.
    """
    before, targets = {target.name: target for target in earlier}, dict[str, Target]()
    for name in sorted(settings, key=lambda name: given_of(name, settings[name]) is not None):
        own = settings[name]
        given = targets.get(own.given or "")
        if given and given.kind is not BINARY:
            raise DataError(
                f"{name} is given {given.name}, which is {given.kind.name} and must be binary."
            )
        if name in BUILT_IN and (built_in := stated_target(name, own, sites)):
            targets[name] = built_in
        else:
            targets[name] = _own_target(name, own, given, records, before.get(name))
    if SITE in targets:
        named = labels_of(targets[SITE], records).shares.any(axis=0).sum()
        if named < 2 and site_target(sites) != before.get(SITE):
            del targets[SITE]
    for target in targets.values():
        if target.name != SITE and not labels_of(target, records).known.any():
            raise DataError(
                f"No record has a label for the target {target.name}, whose classes are "
                f"{_some(target.classes)}. Check its column, or choose others with --target."
            )
    return tuple(targets[name] for name in settings if name in targets)


def account_of(target: Target, records: Sequence[Labelled]) -> str:
    """A line with the kind, and how many records each class has."""
    labels = labels_of(target, records)
    counts = (target.kind.marks(labels.truth, target.classes) == 1).sum(axis=0)
    parts = [_some([f"{name} {n}" for name, n in zip(target.classes, counts, strict=True)])]
    if shared := (labels.known & ~is_scored(labels.truth)).sum():
        parts.append(f"{shared} with several")
    if unknown := len(where_given(target.given, records)) - labels.known.sum():
        parts.append(f"{unknown} unknown")
    role = f" given {target.given.name}" if target.given else ""
    role += ", auxiliary" * (target.auxiliary is not None)
    return f"Target {target.name}: {target.kind.name}{role} ({'; '.join(parts)})"


def unused_labels(target: Target, records: Sequence[Labelled]) -> list[str]:
    """Notes on the cells of a user's column that say something which the target does not take."""
    if not isinstance(target.column, str):
        return []
    notes, answers = [], answers_of(target, records)
    others = Counter(n for one in answers if one for n in one.named if n not in target.classes)
    if others:
        counts = _some([f"{name!r} in {count}" for name, count in others.most_common()])
        notes.append(
            f"{target.name} leaves out values that are not among its classes "
            f"({_some(target.classes)}). Counted by record: {counts}."
        )
    if target.given:
        classes, inside = set(map(class_key, target.classes)), where_given(target.given, records)
        outside = (records[place] for place in set(range(len(records))).difference(inside))
        if count := sum(class_key(one.cell(target.column) or "") in classes for one in outside):
            notes.append(
                f"{count} records have a label for {target.name}, which is not used, as their "
                f"{target.given.name} is not positive."
            )
    return notes
