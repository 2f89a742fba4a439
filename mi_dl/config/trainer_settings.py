"""The section `trainer` of a config."""

from dataclasses import dataclass
from typing import Literal

from mi_dl.config.field_checks import check_fields
from mi_dl.errors import UsageError
from mi_dl.import_paths import ClassPath
from mi_dl.targets.stages import Stage

Monitor = Literal[
    "validation_loss",
    "validation_accuracy",
    "validation_auroc",
    "validation_kappa",
    "validation_balanced_accuracy",
]


@dataclass(frozen=True)
class TrainerSettings:
    """These settings decide how networks are trained, and on which hardware.

    Each target that is not auxiliary is learned by a network of its own, in a *stage* of its own.
    By default the first stage trains the MI detector, and the second trains the localizer, which
    finds the site.

    Args:
        max_epochs: Each stage trains for at most this many epochs.
        batch_size: A batch on each device holds at most this many samples.
        learning_rate: This is the optimizer's learning rate. Under the one-cycle schedule it is the
            peak rate.
        weight_decay: This is the optimizer's weight decay.
        schedule: `one-cycle` raises the learning rate linearly over the first 15% of a stage, and
            then lowers it to zero along a cosine. `constant` keeps it fixed.
        optimizer: This optimizer, such as `torch.optim.SGD`, replaces AdamW. It is given
            `trainer.learning_rate` and `trainer.weight_decay`, unless its `init_args` name them.
        scheduler: This learning-rate scheduler replaces `trainer.schedule`. It is stepped after
            each epoch, except that `OneCycleLR` and `CyclicLR` are stepped with the optimizer.
            `ReduceLROnPlateau` watches the validation loss.
        loss: This `nn.Module` replaces the built-in loss and its class weights. It is called with
            logits and target probabilities, both of (batch, classes), and must return a scalar.
        class_weighting: Rare classes can be made to count more. Each class's weight in the loss is
            `count ** -class_weighting`, so 1 is inverse frequency, and 0 turns weighting off.
        side_task: This is the loss weight of an auxiliary task in which the network also predicts
            PTB-XL's statements, words from its reports, and the patient's sex and age. 0 turns it
            off. This weight and the next two need the target `mi` and one of the built-in networks.
            With another model, a preset's weights are dropped with a warning, and weights that you
            set are refused.
        site_task: This is the loss weight of an auxiliary task in which the MI detector also
            predicts the site. 0 turns it off.
        finding_task: This is the loss weight of an auxiliary task that gives the model its outputs
            `walls` (which walls of the heart are infarcted) and `mimics` (findings that can look
            like an infarct). A wall or mimic is learned only if at least ten training records show
            it. 0 turns the task off.
        soft_labels: PTB-XL states a likelihood for each diagnosis, so an unsure MI can be learned
            as partly "no MI". The label becomes `1 - soft_labels * (1 - likelihood)`. 0 ignores the
            likelihood, and 1 uses it in full.
        warm_start: If true, the localizer starts from the trained detector's weights. In general, a
            target with `given` starts from the network of the target that it is given. This does
            not work with handcrafted features.
        multi_site: If true, the localizer also learns from records with several sites, each of
            which gets a share of the label. The same holds for any multiclass target. Models of
            handcrafted features never learn from such records.
        localization_epochs: The localizer, and any other target with `given`, trains for this many
            epochs, but never for more than `trainer.max_epochs`. With null it trains as long as the
            other stages.
        localization_learning_rate: This is the learning rate of the localizer, and of any other
            target with `given`. With null it is `trainer.learning_rate`.
        init_from: Training fine-tunes this model. Give the name of a pretrained model, a run folder
            or a model folder. It must be a network with the same leads, inputs and layers as the
            config.
        retain: If true, fine-tuning preserves what the new data has too few examples to teach, such
            as a rare site. The calibration and thresholds then start from those of the starting
            model, and the localizer's learning rate is at most `trainer.learning_rate`.
        freeze: Neither the weights nor the BatchNorm statistics of these parts of the network
            change. Give names from the network's `named_modules()`, with `*` as a wildcard.
        unfreeze_epoch: The frozen parts are trained from this epoch on, counted from 1 in each
            stage. Their gradients are then computed from the start, so freezing saves no time. With
            null they stay frozen.
        gradient_clip_val: The gradient is scaled down if its norm is above this value. With null it
            is not clipped.
        accumulate_grad_batches: The gradients of this many batches are accumulated for each step of
            the optimizer.
        monitor: `trainer.patience` and `trainer.keep` judge an epoch by this validation metric. The
            loss and the accuracy are computed by sample, and the other metrics by record.
        patience: A stage stops early after this many epochs in which `trainer.monitor` has not
            improved. With null it never stops early.
        keep: `last` scores and exports the weights of the last epoch. `best` takes those of the
            epoch with the best `trainer.monitor`.
        checkpoint_steps: A checkpoint is always written after each epoch. With this setting, one is
            also written every so many steps.
        checkpoint_minutes: A checkpoint is also written every so many minutes within an epoch.
        callbacks: These Lightning callbacks are added to the Trainer. Each stage and fold gets new
            instances, and their state is checkpointed, so that a resumed run equals an unbroken
            one. The exception is Lightning's `StochasticWeightAveraging`, with which a resumed run
            differs from an unbroken one.
        loggers: These Lightning loggers are used beside TensorBoard. Each stage and fold gets new
            instances.
        fast_dev_run: If true, the run is a quick trial. It takes one training step in each stage,
            calibrates and exports, and keeps nothing.
        seed: This seed decides the initial weights, the order of the samples and the augmentation.
            It also seeds a classical classifier. The split has its own `split.seed`.
        accelerator: This is the kind of device to train on. `cuda` is an NVIDIA GPU, `mps` is an
            Apple GPU, and `gpu` is either. `auto` takes a GPU if there is one, and otherwise the
            CPU.
        devices: Training uses this many devices on each machine. With more than one, it runs under
            PyTorch's DistributedDataParallel (DDP). `auto` means as many as `trainer.gpus` names,
            or as torchrun or srun has started, and otherwise 1.
        gpus: Training uses these CUDA devices, by PyTorch's numbers, as in `2,3`. This also sets
            how many devices there are. With null it uses the first ones.
        num_nodes: Training uses this many machines. `auto` means as many as torchrun or srun has
            started, and otherwise 1.
        precision: This is the floating-point precision of training. `auto` means `bf16-mixed` on a
            CUDA GPU or a CPU that has bfloat16, `16-mixed` on an older CUDA GPU, and otherwise
            `32-true`. Different devices in one job agree on a precision that all of them have.
            Scoring is always in float32.
        prepare_on: Before training, the input tensors are computed and cached. `cpu` computes them
            in CPU worker processes, and `device` on the GPU. `auto` times both on a first batch and
            takes the faster one, which the log names.
        num_workers: This many processes load the batches. `auto` means up to 2 when training on a
            GPU under Linux, if `/dev/shm` has room for their batches, and otherwise 0.
        compile: If true, the training steps run through `torch.compile`. On CUDA they also use CUDA
            graphs, unless gradients are accumulated. Compiling needs a C++ compiler, and saves time
            only for some presets.
    """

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
        check_fields("trainer", self, "max_epochs localization_epochs devices num_nodes", 1)
        check_fields("trainer", self, "accumulate_grad_batches patience checkpoint_steps", 1)
        check_fields("trainer", self, "gradient_clip_val checkpoint_minutes", 1e-9)
        check_fields("trainer", self, "batch_size", 2)
        check_fields("trainer", self, "num_workers", 0, 256)
        check_fields("trainer", self, "learning_rate localization_learning_rate", 1e-9, 10)
        check_fields("trainer", self, "weight_decay side_task site_task finding_task seed", 0)
        check_fields("trainer", self, "class_weighting soft_labels", 0, 1)
        check_fields("trainer", self, "unfreeze_epoch", 1)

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
