"""The setting `targets`: which labels to learn, before the data has been seen."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import get_args

from mi_dl.argument_checks import check_choice, check_range
from mi_dl.errors import UsageError
from mi_dl.targets.cells import class_key
from mi_dl.targets.infarction import BUILT_IN, MI, SITE
from mi_dl.targets.kinds import KindName
from mi_dl.targets.target import NAME_PATTERN

# The released stages, and the graphs' and tables' other inputs, outputs and columns.
_RESERVED = re.compile(
    "detection|localization|joint|cascade|findings|walls|mimics|usable|r_peaks|signal|beats|strips"
    "|covariates|transforms|features|inputs|record|patient|fold|split|start|threshold"
    "|st_elevation|leads|model|error|mi_dl|network|representation|rows|warnings?|mi|site"
    "|(true|unknown|p)_.*|.*_(probability|probabilities|threshold)(_.*)?"
)


@dataclass(frozen=True)
class TargetSettings:
    """These settings describe one target, which is a label to learn.

    Replace NAME by the target's name, as in `--target culprit --targets.culprit.given omi`. The
    built-in targets `mi` and `site` take no setting but `auxiliary`.

    Args:
        column: The labels are in this column of your table, whose heading may be in upper or lower
            case. With null, the column has the target's name. A list of 0/1 columns is one
            multilabel target. An empty cell is an unknown label.
        kind: A `binary` target has two classes. A `multiclass` target has one of several classes
            for each record, and a `multilabel` target has any number. With null, the kind is
            inferred from the values, logged, and stored in `run.json`. You must state it if a cell
            names several classes, as `AF+PVC` does.
        classes: These are the target's classes. With null they are the column's values, sorted. For
            a binary target, give the negative class and then the positive one, unless they are 0/1,
            no/yes or false/true. Any other value stops the run if the target is binary, and is
            otherwise left out and counted.
        given: Name an earlier binary target to learn and score this target only where that one is
            positive, as the site is learned only where there is an MI. This target's probabilities
            are then conditional on that one being positive.
        auxiliary: A number makes the target an auxiliary task with this loss weight. It is then an
            extra head on the first target's network, and is neither scored nor exported. This needs
            one of the built-in networks. With null, the target gets a network of its own.
    """

    column: str | tuple[str, ...] | None = None
    kind: KindName | None = None
    classes: tuple[str, ...] | None = None
    given: str | None = None
    auxiliary: float | None = None


Targets = Mapping[str, TargetSettings]
DEFAULT_TARGETS: Targets = dict.fromkeys(BUILT_IN, TargetSettings())


def given_of(name: str, own: TargetSettings) -> str | None:
    return MI.name if name == SITE else own.given


def table_columns(targets: Targets) -> tuple[str, ...]:
    """Those that the user's own targets read."""
    named = [own.column or name for name, own in targets.items() if name not in BUILT_IN]
    return tuple(c for one in named for c in ((one,) if isinstance(one, str) else one))


def _check_name(name: str, own: TargetSettings) -> None:
    rename = f"Choose another name, and give --targets.NAME.column {name}."
    if name in BUILT_IN:
        if own.column or own.kind or own.classes or own.given not in (None, given_of(name, own)):
            raise UsageError(
                f"The target {name} is built in, and takes no setting but auxiliary. For a label "
                "of your own, choose another name."
            )
    elif not re.fullmatch(NAME_PATTERN, name):
        raise UsageError(
            f"A target's name must be letters, digits and underscores, not {name!r}. {rename}"
        )
    elif _RESERVED.fullmatch(name.lower()):
        raise UsageError(f"The name {name!r} is reserved for a stage or an output. {rename}")


def _check_classes(key: str, own: TargetSettings) -> None:
    several_columns = isinstance(own.column, tuple)
    if own.kind is not None:
        check_choice(f"{key}.kind", own.kind, get_args(KindName))
    if several_columns and (own.kind not in (None, "multilabel") or own.classes):
        raise UsageError(
            f"{key}.column lists 0/1 columns, which are the classes of a multilabel target. Leave "
            "out its kind and classes."
        )
    classes = own.column if isinstance(own.column, tuple) else own.classes
    if classes is None:
        return
    multilabel = several_columns or own.kind == "multilabel"
    fewest, most = 1 if multilabel else 2, 2 if own.kind == "binary" else math.inf
    distinct = len(set(map(class_key, classes))) == len(classes)
    if not (distinct and all(classes) and fewest <= len(classes) <= most):
        count = "two" if most == 2 else f"{fewest} or more"
        raise UsageError(f"{key} needs {count} different classes, not {list(classes)}.")
    if multilabel and any("+" in name or name.lower() == "none" for name in classes):
        raise UsageError(f"{key}: a multilabel class cannot hold a + or be called none. Rename it.")


def _check_given(name: str, targets: Targets) -> None:
    own = targets[name]
    if (given := given_of(name, own)) is None:
        return
    names = list(targets)
    if given not in (names if own.auxiliary is not None else names[: names.index(name)]):
        raise UsageError(
            f"{name} is given {given}, which must be one of the targets, and come before it. "
            f"Write --target {given} --target {name}."
        )
    parent = targets[given]
    if given_of(given, parent) or (parent.auxiliary is not None and own.auxiliary is None):
        raise UsageError(
            f"{name} is given {given}, which must then be neither auxiliary nor given another."
        )


def check_targets(targets: Targets) -> None:
    for name, own in targets.items():
        _check_name(name, own)
        _check_classes(f"targets.{name}", own)
        _check_given(name, targets)
        if own.auxiliary is not None:
            check_range(f"targets.{name}.auxiliary", own.auxiliary, 0)
    if len({name.lower() for name in targets}) < len(targets):
        raise UsageError("Two targets differ only in upper and lower case. Rename one.")
    if targets and all(own.auxiliary is not None for own in targets.values()):
        raise UsageError("targets must name one that is not auxiliary, such as mi.")
