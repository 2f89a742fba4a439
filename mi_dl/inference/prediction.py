"""What a model says of one recording."""

from dataclasses import dataclass, field

from mi_dl.notebook import picture_of
from mi_dl.targets.kinds import Label


@dataclass(frozen=True)
class Prediction:
    """A model's verdict on one recording. For research; it is not a diagnosis.

    A model that has not learned MI gives None for `mi_probability`, `mi`, `site`,
    `site_probabilities`, `threshold`, `walls` and `mimics`.

    Attributes:
        mi: whether `mi_probability` reaches `threshold`.
        site: the likeliest site, or None when `mi` is false.
        site_probabilities: of each site, given MI.
        beats: how many beats went into the verdict.
        model: the method that gave it.
        leads: those that the verdict rests on.
        walls: the probability of an infarct in each wall, whatever the others have.
        st_elevation: the leads that meet the guideline's rule, which no model has a part in.
        mimics: what else the model finds that can pass for an infarct, or hide one.
        start: of a window, in seconds from the recording's first sample.
        probabilities: by target, of the positive class if it is binary, and else of each class.
        labels: by target, True or False, the likeliest class, or the classes that reach their
            thresholds. None where the target that it is given is negative.
        thresholds: of each binary and multilabel target, in the form of its `probabilities`.
    """

    record: str
    mi_probability: float | None
    mi: bool | None
    site: str | None
    site_probabilities: dict[str, float] | None
    beats: int
    warnings: list[str]
    threshold: float | None
    model: str
    leads: list[str] = field(default_factory=list)
    walls: dict[str, float] | None = field(default_factory=dict)
    st_elevation: list[str] = field(default_factory=list)
    mimics: list[str] | None = field(default_factory=list)
    start: float | None = None
    probabilities: dict[str, float | dict[str, float]] = field(default_factory=dict)
    labels: dict[str, Label | None] = field(default_factory=dict)
    thresholds: dict[str, float | dict[str, float]] = field(default_factory=dict)

    def _repr_html_(self) -> str | None:
        return picture_of(self, "prediction")
