"""The section `selection` of a config."""

from dataclasses import dataclass
from typing import Literal

from mi_dl.config.field_checks import check_fields
from mi_dl.errors import UsageError
from mi_dl.targets.stages import Stage


@dataclass(frozen=True)
class SelectionSettings:
    """These settings rank handcrafted features on the training set, and keep the best ones.

    Args:
        ranking: `t` ranks the features by Welch's t statistic. With more than two classes it takes
            the largest t of one class against the rest. `f` ranks by the F statistic of an analysis
            of variance. `auto` means `f` for a multiclass target, such as the site, and `t` for any
            other. `correlation` ranks by F, and then drops each feature that is too strongly
            correlated with a better feature that was kept. `none` uses every feature, and refuses a
            number of features to keep.
        detection_keep: The MI detector, and any other target without `given`, keeps at most this
            many features. With null there is no limit.
        localization_keep: The localizer, any other target with `given`, and the one model of
            `stages: single` keep at most this many features. With null there is no limit.
        max_correlation: The ranking `correlation` drops a feature if its absolute correlation with
            a better, kept feature is above this value. The other rankings ignore it.
    """

    ranking: Literal["none", "auto", "t", "f", "correlation"] = "none"
    detection_keep: int | None = None
    localization_keep: int | None = None
    max_correlation: float = 0.9

    def __post_init__(self) -> None:
        check_fields("selection", self, "detection_keep localization_keep", 1)
        check_fields("selection", self, "max_correlation", 0.01, 1)
        if self.ranking == "none" and (self.detection_keep or self.localization_keep):
            raise UsageError("Keeping the best features needs a ranking: --selection.ranking auto")

    def keep(self, stage: Stage) -> int | None:
        return self.detection_keep if stage.detects else self.localization_keep
