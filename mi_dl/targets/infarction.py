"""The built-in targets: MI, its site, and the auxiliary labels that come with a diagnosis."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from mi_dl.targets.kinds import BINARY, MULTICLASS, MULTILABEL, Answer
from mi_dl.targets.target import Target

SIX_SITES = ("AMI", "ALMI", "ASMI", "IMI", "ILMI", "IPLMI")
TEN_SITES = (*SIX_SITES, "IPMI", "LMI", "PMI", "PLMI")
# By PTB-XL's codes, which the other data sets' labels are put into.
WALLS = {
    "anterior": {"AMI", "ASMI", "ALMI", "INJAS", "INJAL"},
    "inferior": {"IMI", "ILMI", "IPMI", "IPLMI", "INJIN", "INJIL"},
    "lateral": {"LMI", "ALMI", "ILMI", "PLMI", "IPLMI", "INJLA", "INJAL", "INJIL"},
    "posterior": {"PMI", "IPMI", "PLMI", "IPLMI"},
}
MIMICS = {
    "left bundle branch block": {"CLBBB", "ILBBB"},
    "pacing": {"PACE"},
    "ventricular hypertrophy": {"LVH", "RVH"},
    "pre-excitation": {"WPW"},
}
ALL_FINDINGS = (*WALLS, *MIMICS)
_WALL_CODES = frozenset().union(*WALLS.values())

CONTROL = "no MI"
MI = Target("mi", BINARY, (CONTROL, "MI"))
SITE, FINDINGS, CASCADE = "site", "findings", "cascade"
BUILT_IN = (MI.name, SITE)
# The heads that the trainer's settings weigh. No target of a user's has a space in its name.
SITE_TASK, SIDE_TASK = "site task", "side task"
AUXILIARY_WEIGHTS = {"side_task": SIDE_TASK, "site_task": SITE_TASK, "finding_task": FINDINGS}
WALLS_GIVEN_MI = Target("walls", MULTILABEL, tuple(WALLS), given=MI)


class Diagnosis(NamedTuple):
    """What a data set says of one recording's infarct.

    Attributes:
        site: the infarct's site if it has exactly one. Only such records score localization.
        sites: every site named, which training can use also when there are several.
        healthy: a control with a normal ECG, as opposed to one with another disease.
        likelihood: how sure the reader was of the MI, from 0 to 1.
        statements: whatever else is said of the record. An auxiliary task predicts them.
        simulated: the injury was added by us, so nobody has read this ECG.
    """

    mi: bool
    site: str | None = None
    sites: tuple[str, ...] = ()
    healthy: bool = False
    likelihood: float = 1.0
    statements: tuple[str, ...] = ()
    simulated: bool = False


def site_target(sites: Sequence[str]) -> Target:
    return Target(SITE, MULTICLASS, tuple(sites), given=MI)


def cascade_target(sites: Sequence[str]) -> Target:
    """The controls as one more class beside the sites."""
    return Target(CASCADE, MULTICLASS, (CONTROL, *sites))


def findings_target(names: Sequence[str], weight: float = 1.0) -> Target:
    """Walls and mimics: the one auxiliary head that a model keeps."""
    return Target(FINDINGS, MULTILABEL, tuple(names), auxiliary=weight)


def _sites(diagnosis: Diagnosis) -> Answer:
    if diagnosis.site:
        return Answer((diagnosis.site,))
    # One site beside an injury statement is learned from, but is not all there is to score.
    return Answer((*diagnosis.sites, "another"))


def _findings(diagnosis: Diagnosis) -> Answer:
    # A site may stand for a nearby one, so the statements come first.
    codes = _WALL_CODES.intersection(diagnosis.statements) or set(diagnosis.sites)
    named = [wall for wall, own in WALLS.items() if not own.isdisjoint(codes)]
    named += [name for name, own in MIMICS.items() if not own.isdisjoint(diagnosis.statements)]
    unknown = [] if codes or not diagnosis.mi else [*WALLS]
    if not (diagnosis.healthy or (diagnosis.statements and not diagnosis.simulated)):
        unknown += MIMICS
    return Answer(tuple(named), tuple(unknown))


ANSWERS: dict[str, Callable[[Diagnosis], Answer | None]] = {
    MI.name: lambda one: Answer((MI.classes[one.mi],)),
    SITE: _sites,
    SITE_TASK: _sites,
    CASCADE: lambda one: _sites(one) if one.mi else Answer((CONTROL,)),
    FINDINGS: _findings,
    WALLS_GIVEN_MI.name: _findings,
    SIDE_TASK: lambda one: None if one.simulated else Answer(one.statements),
}
