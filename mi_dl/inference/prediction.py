"""What a model says of one recording."""

from dataclasses import dataclass, field

from mi_dl.notebook import picture_of


@dataclass(frozen=True)
class Prediction:
    """A model's verdict on one recording. For research; it is not a diagnosis.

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
    """

    record: str
    mi_probability: float
    mi: bool
    site: str | None
    site_probabilities: dict[str, float]
    beats: int
    warnings: list[str]
    threshold: float
    model: str
    leads: list[str] = field(default_factory=list)
    walls: dict[str, float] = field(default_factory=dict)
    st_elevation: list[str] = field(default_factory=list)
    mimics: list[str] = field(default_factory=list)
    start: float | None = None

    def _repr_html_(self) -> str | None:
        return picture_of(self, "prediction")
