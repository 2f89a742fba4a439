"""The settings of a run. docs/training.md lists them for users."""

import math
from collections.abc import Sequence, Sized
from dataclasses import asdict, dataclass, fields, is_dataclass
from functools import cached_property
from typing import Any, Literal

from mi_dl.argument_checks import check_range
from mi_dl.config.target_arguments import plain_targets
from mi_dl.datasets.loading import DataSettings
from mi_dl.datasets.table_settings import Wanted
from mi_dl.errors import UsageError
from mi_dl.evaluation.calibration import CalibrationSettings
from mi_dl.features.base import BeatTensor, FeatureSet, Representation
from mi_dl.features.own_features import OwnFeatures
from mi_dl.features.preprocessing import Preprocessing
from mi_dl.features.registry import section_of
from mi_dl.features.shapes import bands_in, tensor_shape, time_axis
from mi_dl.features.waveform import Waveform
from mi_dl.import_paths import ClassPath, is_import_path
from mi_dl.models.network import NetworkSettings, NetworkShape
from mi_dl.models.registry import ModelSettings
from mi_dl.targets.infarction import AUXILIARY_WEIGHTS, BUILT_IN, MI, SITE
from mi_dl.targets.settings import Targets, check_targets
from mi_dl.targets.stages import JOINT, UNLABELLED, Stage, stage_name, stages_of
from mi_dl.targets.target import Target
from mi_dl.transforms.building import OUR_TRANSFORMS, Chain, build_chain

Monitor = Literal[
    "validation_loss",
    "validation_accuracy",
    "validation_auroc",
    "validation_kappa",
    "validation_balanced_accuracy",
]


def _check_fields(
    section: str, settings: object, names: str, low: float, high: float = math.inf
) -> None:
    """Check those of the named fields that hold a number, and not null or auto."""
    for name in names.split():
        if isinstance(value := getattr(settings, name), int | float):
            check_range(f"{section}.{name}", value, low, high)


@dataclass(frozen=True)
class SplitSettings:
    by: Literal["auto", "patient", "record", "beat", "fold"] = "auto"
    scheme: Literal["holdout", "kfold", "leave-one-out"] = "holdout"
    k: int = 10
    test_fraction: float = 0.1
    validation_fraction: float = 0.1125
    train_folds: tuple[int, ...] | None = None
    validation_folds: tuple[int, ...] | None = None
    test_folds: tuple[int, ...] | None = None
    groups: str | None = None
    join_copies: bool = True
    seed: int = 0

    def __post_init__(self) -> None:
        _check_fields("split", self, "k", 2)
        _check_fields("split", self, "seed", 0)
        _check_fields("split", self, "test_fraction", 0, 0.499)
        _check_fields("split", self, "validation_fraction", 0.001, 0.499)
        if not self.test_fraction and (self.scheme != "holdout" or self.test_folds):
            raise UsageError(
                "split.test_fraction 0 trains without a test set, so it needs split.scheme "
                "holdout and no split.test_folds."
            )
        if self.groups and self.by not in ("auto", "patient"):
            raise UsageError(
                f"split.groups makes a split of its own. Leave out split.by {self.by}."
            )

    @property
    def names_folds(self) -> bool:
        return bool(self.train_folds or self.validation_folds or self.test_folds)


@dataclass(frozen=True)
class SelectionSettings:
    ranking: Literal["none", "auto", "t", "f", "correlation"] = "none"
    detection_keep: int | None = None
    localization_keep: int | None = None
    max_correlation: float = 0.9

    def __post_init__(self) -> None:
        _check_fields("selection", self, "detection_keep localization_keep", 1)
        _check_fields("selection", self, "max_correlation", 0.01, 1)
        if self.ranking == "none" and (self.detection_keep or self.localization_keep):
            raise UsageError("Keeping the best features needs a ranking: --selection.ranking auto")

    def keep(self, stage: Stage) -> int | None:
        return self.detection_keep if stage.detects else self.localization_keep


@dataclass(frozen=True)
class AugmentSettings:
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
        _check_fields("augment", self, " ".join(field.name for field in fields(self)), 0)
        _check_fields("augment", self, "single_beats lead_dropout lead_subsets injury", 0, 1)

    @property
    def changes_tensors(self) -> bool:
        """An injury is added to the recording, and mixup blends any inputs."""
        return any(value for name, value in vars(self).items() if name not in ("injury", "mixup"))

    @property
    def changes_batches(self) -> bool:
        return self.changes_tensors or self.mixup > 0


@dataclass(frozen=True)
class TrainerSettings:
    max_epochs: int = 15
    batch_size: int = 256
    learning_rate: float = 1e-3
    weight_decay: float = 0.0
    schedule: Literal["one-cycle", "constant"] = "one-cycle"
    optimizer: ClassPath | None = None
    scheduler: ClassPath | None = None
    loss: ClassPath | None = None
    class_weighting: float = 1.0
    side_task: float = 0.0
    site_task: float = 0.0
    finding_task: float = 0.0
    soft_labels: float = 0.0
    warm_start: bool = False
    multi_site: bool = True
    localization_epochs: int | None = None
    localization_learning_rate: float | None = None
    init_from: str | None = None
    retain: bool = True
    freeze: tuple[str, ...] = ()
    unfreeze_epoch: int | None = None
    gradient_clip_val: float | None = None
    accumulate_grad_batches: int = 1
    monitor: Monitor = "validation_loss"
    patience: int | None = None
    keep: Literal["last", "best"] = "last"
    checkpoint_steps: int | None = None
    checkpoint_minutes: float | None = None
    callbacks: tuple[ClassPath, ...] = ()
    loggers: tuple[ClassPath, ...] = ()
    fast_dev_run: bool = False
    seed: int = 0
    accelerator: Literal["auto", "cpu", "gpu", "cuda", "mps"] = "auto"
    devices: int | Literal["auto"] = "auto"
    gpus: tuple[int, ...] | None = None
    num_nodes: int | Literal["auto"] = "auto"
    precision: Literal["auto", "32-true", "bf16-mixed", "16-mixed"] = "auto"
    prepare_on: Literal["auto", "cpu", "device"] = "auto"
    num_workers: int | Literal["auto"] = "auto"
    compile: bool = False

    def __post_init__(self) -> None:
        _check_fields("trainer", self, "max_epochs localization_epochs devices num_nodes", 1)
        _check_fields("trainer", self, "accumulate_grad_batches patience checkpoint_steps", 1)
        _check_fields("trainer", self, "gradient_clip_val checkpoint_minutes", 1e-9)
        _check_fields("trainer", self, "batch_size", 2)
        _check_fields("trainer", self, "num_workers", 0, 256)
        _check_fields("trainer", self, "learning_rate localization_learning_rate", 1e-9, 10)
        _check_fields("trainer", self, "weight_decay side_task site_task finding_task seed", 0)
        _check_fields("trainer", self, "class_weighting soft_labels", 0, 1)
        _check_fields("trainer", self, "unfreeze_epoch", 1)

        if self.unfreeze_epoch and not self.freeze:
            raise UsageError("trainer.unfreeze_epoch is for the parts that trainer.freeze names.")
        if self.gpus is not None:
            self._check_gpus(self.gpus)

    def _check_gpus(self, gpus: tuple[int, ...]) -> None:
        if min(gpus, default=-1) < 0 or len(set(gpus)) < len(gpus):
            raise UsageError(f"trainer.gpus must name each GPU once, as 2,3 does, not {gpus}.")
        if self.devices not in ("auto", len(gpus)) or self.accelerator in ("cpu", "mps"):
            raise UsageError(
                f"trainer.gpus names {len(gpus)} CUDA devices, but trainer.devices is "
                f"{self.devices} and trainer.accelerator {self.accelerator}. Set those to auto."
            )

    @property
    def device_count(self) -> int | None:
        """On each machine; None leaves it to the launcher."""
        if self.gpus:
            return len(self.gpus)
        return None if self.devices == "auto" else self.devices

    @property
    def own_classes(self) -> list[ClassPath]:
        named = self.optimizer, self.scheduler, self.loss, *self.callbacks, *self.loggers
        return [one for one in named if one]

    def epochs(self, stage: Stage) -> int:
        own = self.localization_epochs if stage.conditional else None
        return min(own or self.max_epochs, self.max_epochs)

    def peak_rate(self, stage: Stage) -> float:
        own = self.localization_learning_rate if stage.conditional else None
        return own or self.learning_rate


@dataclass(frozen=True)
class Config:
    name: str
    stages: Literal["two", "single"]
    targets: Targets
    data: DataSettings
    preprocess: Preprocessing
    features: Representation
    transforms: tuple[ClassPath, ...]
    selection: SelectionSettings
    model: ModelSettings
    split: SplitSettings
    augment: AugmentSettings
    trainer: TrainerSettings
    calibration: CalibrationSettings

    def __post_init__(self) -> None:
        check_targets(self.targets)
        self._check_inputs()
        self._check_leads_and_beats()
        self._check_covariates()
        if isinstance(self.model, NetworkSettings):
            self._check_heads(self.model)
        else:
            self._check_classifier()
        if isinstance(self.features, FeatureSet):
            self._check_feature_set(self.features)
        elif self.selection.ranking != "none":
            raise UsageError(f"selection is for named features, not for {self._pair}.")
        if self.stages == "single" and self._main_targets != list(BUILT_IN):
            raise UsageError("stages: single is for the targets mi and site alone. Use two.")

    @property
    def _pair(self) -> str:
        return f"model {self.model.name} and features {self.features.name}"

    @property
    def _main_targets(self) -> list[str]:
        return [name for name, own in self.targets.items() if own.auxiliary is None]

    def _check_inputs(self) -> None:
        model, tensors = self.model, isinstance(self.features, BeatTensor)
        if not (model.takes_tensors if tensors else model.takes_features):
            raise UsageError(
                f"The {self._pair} do not fit: mmdcnn and resnet take waveform, mvmd or wavelet; "
                "mlp, knn, svm and scikit-learn's classifiers take the others."
            )
        if self.preprocess.beats != "strip":
            return
        if self.features != Waveform():
            raise UsageError(
                "preprocess.beats: strip takes the samples as they are, so it needs features.name "
                "waveform and features.step 1. Set the rate by preprocess.strip_fs."
            )
        if not model.takes_strips:
            raise UsageError(
                f"model {model.name} reads one aligned beat, not a strip. Use strip-resnet, or a "
                "network of your own."
            )

    def _check_leads_and_beats(self) -> None:
        any_leads, median = self.preprocess.any_leads, self.preprocess.beats == "median"
        if any_leads != bool(self.augment.lead_subsets):
            raise UsageError(
                "preprocess.any_leads and augment.lead_subsets go together: set both or neither."
            )
        if any_leads and not (median and self.features.name in ("waveform", "wavelet")):
            raise UsageError(
                "preprocess.any_leads needs beats: median, and the waveform or wavelet features, "
                "which take each lead alone."
            )
        if any_leads and self.transforms:
            raise UsageError(
                "transforms cannot be used with preprocess.any_leads, which knows a missing lead "
                "by its zeros. Start from a preset for fixed leads, such as resnet."
            )
        if any_leads and self.calibration.method == "none":
            raise UsageError(
                "preprocess.any_leads needs a calibration for each set of leads, so it cannot be "
                "used with calibration.method none. Start from a preset for fixed leads."
            )
        if median and self.split.by == "beat":
            raise UsageError("A split by beat needs single beats. Add --preprocess.beats single.")

    def _check_covariates(self) -> None:
        for column in self.wanted.targets:
            if column.lower() in self.data.covariates:
                raise UsageError(
                    f"{column} is both a target and one of data.covariates, so the model would be "
                    "given the answer. Leave one of them out."
                )

    def _check_heads(self, model: ModelSettings) -> None:
        weights = [f"trainer.{name}" for name in AUXILIARY_WEIGHTS if getattr(self.trainer, name)]
        own = [f"targets.{n}.auxiliary" for n in self.targets if n not in self._main_targets]
        if (asked := weights + own) and not model.has_side_head:
            raise UsageError(
                f"{asked[0]} needs an auxiliary head, which mmdcnn, resnet and mlp have and "
                f"{model.name} has not. Leave it out, or choose one of those."
            )

    def _check_classifier(self) -> None:
        self._check_heads(self.model)
        trainer = self.trainer
        of_epochs = trainer.patience or trainer.keep == "best" or self.augment.mixup
        if trainer.own_classes or trainer.freeze or trainer.init_from or of_epochs:
            raise UsageError(
                "augment.mixup and trainer.optimizer, scheduler, loss, callbacks, loggers, freeze, "
                f"init_from, patience and keep are not for {self._pair}, which are fitted without "
                "epochs."
            )
        for name, own in self.targets.items():
            if own.kind == "multilabel" or isinstance(own.column, tuple):
                raise UsageError(
                    f"The target {name} is multilabel, which a {self.model.name} cannot learn. Use "
                    "--model.name mlp, or make each class a binary target."
                )

    def _check_feature_set(self, features: FeatureSet) -> None:
        if self.preprocess.beats == "median" or self.augment.changes_tensors or self.transforms:
            raise UsageError(
                "augment (except injury and mixup), transforms and preprocess.beats: median are "
                f"for tensors, not for {self._pair}."
            )
        if self.trainer.warm_start:
            raise UsageError(f"trainer.warm_start is for mmdcnn and resnet, not for {self._pair}.")
        features.built_in.names(self.preprocess.leads)

    def import_paths(self) -> list[str]:
        """The code that these settings would run."""
        functions = self.features.functions if isinstance(self.features, OwnFeatures) else ()
        classes = *self.transforms, *self.augment.transforms, *self.trainer.own_classes
        paths = self.model.name, *functions, *(one.class_path for one in classes)
        return [path for path in paths if is_import_path(path) and path not in OUR_TRANSFORMS]

    @property
    def tensor_shape(self) -> tuple[int, int] | None:
        """(channels, time) before any transforms; None for handcrafted features."""
        if not isinstance(self.features, BeatTensor):
            return None
        return tensor_shape(self.preprocess, self.features)

    def build_transforms(self) -> Chain:
        """Empty for handcrafted features."""
        if not (isinstance(self.features, BeatTensor) and self.tensor_shape):
            return Chain()
        fs, _ = time_axis(self.preprocess, self.features)
        return build_chain(self.transforms, self.tensor_shape, fs)

    @cached_property
    def transformed_shape(self) -> tuple[int, ...] | None:
        """Of a sample as the network takes it; None for handcrafted features."""
        return self.build_transforms().shape if self.transforms else self.tensor_shape

    @property
    def network_covariates(self) -> tuple[str, ...]:
        """Those that are a network's second input. Beside features they are further columns."""
        return self.data.covariates if self.tensor_shape else ()

    def feature_set(self) -> FeatureSet:
        if not isinstance(self.features, FeatureSet):
            raise UsageError(
                f"{self.name} has no named features. Use mees, obwfb, nonlinear or morphology."
            )
        return self.features

    def feature_names(self) -> list[str]:
        names = self.feature_set().names(self.preprocess.leads)
        if twice := set(names) & set(self.data.covariates):
            raise UsageError(f"A feature is named {min(twice)}, as a covariate is. Rename it.")
        return [*names, *self.data.covariates]

    def feature_columns(self, stage: Stage) -> list[int]:
        """Those of `feature_names` that the stage may select from."""
        count = len(self.feature_names())
        own = self.feature_set().columns(stage.detects, self.preprocess.leads)
        return [*own, *range(count - len(self.data.covariates), count)]

    def network_shape(self, stage: Stage, columns: Sized | None = None) -> NetworkShape:
        """`columns` are the features that the stage has selected."""
        classes, side = len(stage.target.classes), stage.heads.width
        if not (isinstance(self.features, BeatTensor) and (inputs := self.transformed_shape)):
            return NetworkShape((len(columns or ()),), classes, side=side)
        bands = bands_in(inputs, self.preprocess, self.features)
        return NetworkShape(inputs, classes, bands, side, len(self.network_covariates))

    def stages_of(self, targets: Sequence[Target]) -> tuple[Stage, ...]:
        return stages_of(targets, joint=self.stages == "single")

    @property
    def possible_stages(self) -> list[str]:
        """Those that a DataModule can be asked for."""
        joint = [JOINT] * (SITE in self._main_targets)
        return [*map(stage_name, self._main_targets), *joint] or [UNLABELLED.name]

    @property
    def wanted(self) -> Wanted:
        groups = [*self.data.subgroups, *filter(None, [self.split.groups])]
        return Wanted.by_settings(self.targets, groups)

    @property
    def unused_extras(self) -> list[str]:
        """The settings that are on, but concern only MI, which is not learned here."""
        extras = {
            f"trainer.{n}": getattr(self.trainer, n) for n in (*AUXILIARY_WEIGHTS, "soft_labels")
        }
        extras["augment.injury"] = self.augment.injury
        return [key for key, value in extras.items() if value and MI.name not in self._main_targets]

    def to_dict(self) -> dict[str, Any]:
        """Plain data, as config.yaml holds it."""
        document: dict[str, Any] = {}
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name == "features":
                value = section_of(value)
            elif field.name == "transforms":
                value = [asdict(one) for one in value]
            elif is_dataclass(value) and not isinstance(value, type):
                name = {"name": value.name} if hasattr(value, "name") else {}
                items = asdict(value).items()
                value = name | {k: list(v) if isinstance(v, tuple) else v for k, v in items}
            document[field.name] = value
        return document | {"targets": plain_targets(self.targets)}
