"""What a model says of one recording."""

from dataclasses import dataclass, field

from mi_dl.notebook import picture_of
from mi_dl.targets.kinds import Label


@dataclass(frozen=True)
class Prediction:
    """A model's prediction for one recording. It is for research, and is not a diagnosis.

    It has the fields of [`mi-dl predict --json`](predicting.md), and also `threshold`, `thresholds`
    and `model`. A model that has not learned myocardial infarction (MI) gives None for
    `mi_probability`, `mi`, `site`, `site_probabilities`, `threshold`, `walls` and `mimics`. In a
    notebook, a Prediction is displayed as in the HTML report.

    Attributes:
        record: The name of the recording, which is usually its path.
        mi_probability: The probability of MI, from 0 to 1.
        mi: Whether `mi_probability` reaches `threshold`.
        site: The most likely site of the infarct, such as "IMI" for an inferior one. It is None if
            `mi` is false, or if the model has not learned sites.
        site_probabilities: The probability of each site, assuming that there is an infarct.
        beats: The number of heartbeats that were used.
        warnings: Messages about problems with the signal or the model.
        threshold: The probability of MI from which a recording is classified as MI.
        model: The name of the method that made the prediction, such as "resnet-robust".
        leads: The leads that were used, including those that were derived from other leads.
        walls: The probability of an infarct in each wall of the heart. An infarct can involve
            several walls, so these need not add up to 1.
        st_elevation: The leads that meet the clinical [rule for ST elevation](st-rule.md), which
            measures the ECG without any model.
        mimics: Other findings of the model that can look like an infarct or hide one.
        start: The start of the window, in seconds from the recording's first sample. It is None
            unless `predict_many` was given a `window`.
        probabilities: The probabilities of every target, by the target's name. A binary target has
            one number, for its positive class. Any other target has a number for each class.
        labels: The predicted label of every target, by the target's name. That is True or False
            for a binary target, the most likely class for a multiclass target, and the list of
            classes that reach their thresholds for a multilabel target. A target that is `given`
            another one has None where that other target is negative.
        thresholds: The thresholds of each binary and multilabel target, in the same form as its
            `probabilities`.

    Examples:
        >>> import mi_dl
        >>> record = mi_dl.read_record("demo/new-patients/inferior.hea")
        >>> prediction = mi_dl.Predictor.load().predict(record)
        >>> prediction.mi_probability >= prediction.threshold
        True
        >>> prediction.labels
        {'mi': True, 'site': 'IMI'}
        >>> prediction.st_elevation
        ['II', 'III', 'aVF']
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
