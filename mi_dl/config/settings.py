"""The settings of a run, and the checks that span several of their sections."""

from collections.abc import Sequence, Sized
from dataclasses import asdict, dataclass, fields, is_dataclass
from functools import cached_property
from typing import Any, Literal

from mi_dl.config.augment_settings import AugmentSettings
from mi_dl.config.selection_settings import SelectionSettings
from mi_dl.config.split_settings import SplitSettings
from mi_dl.config.target_arguments import plain_targets
from mi_dl.config.trainer_settings import TrainerSettings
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


@dataclass(frozen=True)
class Config:
    """Every setting of a run. The sections that are not described here have their own docstrings.

    Args:
        name: Reports and comparisons call the method by this name. By default it is the name of the
            last preset or file that `--config` gives.
        stages: With `two`, the default, one model detects myocardial infarction (MI) and a second
            model finds its site. With `single`, one model chooses among all the sites and "no MI".
            `single` works only with the built-in targets `mi` and `site`.
        targets: These are the labels to learn, in order. By default they are the built-in targets
            `mi` and `site`. Any column of your table can be a target. `--target NAME`, or `targets`
            in a later config file, replaces the whole list, so `--target mi` trains only the MI
            detector. With `targets: {}`, a `BeatDataModule` gives batches without labels.
        features: `features.name` chooses what the model receives. `waveform`, `mvmd` and `wavelet`
            give a (channels, time) tensor for a convolutional network. `mees`, `obwfb`, `nonlinear`
            and `morphology` give a vector of handcrafted features. For features of your own, give
            the import path of a function that maps a beat of (leads, 651) in mV and the leads'
            names to a dictionary of numbers. You can list any number of functions and at most one
            built-in set of handcrafted features, as in `morphology,mylab.qrs_energy`.
        transforms: These modules change every batch just before the network, in training and in
            every exported graph. By default there are none. Each is an `nn.Module` without trained
            weights, such as `mi_dl.transforms.ZScore`, and may change the shape of the inputs. A
            class with a required argument `fs` is given the sampling rate in Hz. Transforms cannot
            be used with handcrafted features or with `preprocess.any_leads`.
        model: `model.name` chooses the model. `mmdcnn`, `mmdcnn-compact`, `resnet` and
            `strip-resnet` are convolutional networks. `mlp`, `knn` and `svm` take handcrafted
            features. You can also give the import path of your own `nn.Module`, or that of a
            scikit-learn classifier, which starts with `sklearn.`.
    """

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
            raise UsageError(f"selection is for handcrafted features, not for {self._pair}.")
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
                f"{self.name} has no handcrafted features. Use mees, obwfb, nonlinear or "
                "morphology."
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
