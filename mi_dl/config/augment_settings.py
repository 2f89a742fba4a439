"""The section `augment` of a config."""

from dataclasses import dataclass, fields

from mi_dl.config.field_checks import check_fields
from mi_dl.import_paths import ClassPath


@dataclass(frozen=True)
class AugmentSettings:
    """These settings make random changes to the training samples. A value of 0 turns a change off.

    Only `augment.injury` and `augment.mixup` can be used with handcrafted features.

    Args:
        single_beats: With `preprocess.beats: median`, the median beat is blended with one of the
            record's single beats. The single beat's share is drawn between 0 and this value, which
            is at most 1.
        gain: All leads are multiplied by one random gain. This is the standard deviation of the
            gain's natural logarithm, so 0.1 changes the amplitude by about 10%.
        lead_gain: Each lead is also multiplied by a random gain of its own. This is the standard
            deviation of that gain's natural logarithm.
        lead_dropout: Each lead is dropped, by giving it a gain of 0, with this probability.
        lead_mixing: A random multiple of every lead is added to each lead, which rotates a
            vectorcardiogram. This is the standard deviation of the multiples.
        shift_ms: The sample is shifted in time by up to this many milliseconds, in either
            direction.
        stretch: The sample is stretched in time around its R peak, or around the middle of a strip.
            This is the standard deviation of the stretch factor's natural logarithm.
        wander: A random slope is added to each channel, to imitate baseline wander. This is the
            standard deviation of the offset at the sample's ends, in the units of the input
            (usually mV).
        noise: White noise with this standard deviation is added, in the units of the input (usually
            mV).
        lead_subsets: With this probability, a sample shows only a random subset of the twelve
            leads, and the other leads are zero. Set it together with `preprocess.any_leads`.
        injury: Simulated acute infarcts, made from training records without MI, are added to each
            epoch. This is their number as a share of the training samples, up to 1. They are never
            used to validate, calibrate or test. This works with any preset that learns the target
            `mi`.
        mixup: Each sample is blended with another one, together with its labels and covariates.
            This is the parameter of the Beta distribution from which the shares are drawn. Mixup
            needs a network.
        transforms: These are your own augmentations. Each is an `nn.Module` that takes a batch and
            keeps its shape. They change training batches only, after the built-in changes to
            amplitude and time, and before `augment.mixup` and `augment.lead_subsets`.
    """

    single_beats: float = 0.0
    gain: float = 0.0
    lead_gain: float = 0.0
    lead_dropout: float = 0.0
    lead_mixing: float = 0.0
    shift_ms: float = 0.0
    stretch: float = 0.0
    wander: float = 0.0
    noise: float = 0.0
    lead_subsets: float = 0.0
    injury: float = 0.0
    mixup: float = 0.0
    transforms: tuple[ClassPath, ...] = ()

    def __post_init__(self) -> None:
        check_fields("augment", self, " ".join(field.name for field in fields(self)), 0)
        check_fields("augment", self, "single_beats lead_dropout lead_subsets injury", 0, 1)

    @property
    def changes_tensors(self) -> bool:
        """An injury is added to the recording, and mixup blends any inputs."""
        return any(value for name, value in vars(self).items() if name not in ("injury", "mixup"))

    @property
    def changes_batches(self) -> bool:
        return self.changes_tensors or self.mixup > 0
