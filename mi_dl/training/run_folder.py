"""The run folder: where things are in it, and whether it may be used. See docs/training.md."""

import logging
import shlex
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from mi_dl.config.loading import config_from_dict, config_text, flatten, given_settings, load_config
from mi_dl.config.settings import Config
from mi_dl.errors import StorageError, UsageError
from mi_dl.features.own_features import OwnFeatures
from mi_dl.features.preprocessing import Preprocessing
from mi_dl.inference.bundle import LEAD_SETS, OWN_FEATURES, check_own_features
from mi_dl.locks import locked
from mi_dl.models.network import NetworkSettings
from mi_dl.storage import read_document, remove_partials, write_document, write_text, writing
from mi_dl.targets.calibration import Calibration
from mi_dl.targets.lead_set_table import LeadSetTable
from mi_dl.targets.stages import Stage
from mi_dl.targets.target import Target, from_definitions, to_definitions
from mi_dl.training.old_formats import implied_settings, upgraded_calibration, upgraded_facts

FORMAT_VERSION = 4
CLASSIFIER = "classifier.onnx"
STAGE_REMEDY = "Restore it from a copy, or delete its folder and use --resume to train it again."
_STAGE_DONE = "stage.json"
_LOCK = ".lock"
# Where and on what a run is computed may change when it is resumed.
HARDWARE_KEYS = (
    "trainer.accelerator",
    "trainer.devices",
    "trainer.gpus",
    "trainer.num_nodes",
    "trainer.precision",
    "trainer.prepare_on",
    "trainer.num_workers",
)
FREE_ON_RESUME = (
    "name",
    "data.root",
    "data.cache",
    *HARDWARE_KEYS,
    "trainer.compile",
    "trainer.checkpoint_steps",
    "trainer.checkpoint_minutes",
)
_EPOCH_KEYS = ("trainer.max_epochs", "trainer.localization_epochs")
_REMEDY = "Restore it from a copy, or train again into another folder."

# None takes the first, and says so if there are others.
FoldChoice = int | Literal["all"] | None

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class RunFacts:
    """What training found out from the data, and export needs without it."""

    preprocessing: Preprocessing
    targets: tuple[Target, ...]
    folds: int
    warnings: tuple[str, ...]
    seen_by: str = "files"


def _absolute(path: str) -> str:
    return str(Path(path).expanduser().absolute())


def _describe_change(before: Mapping[str, str], now: Mapping[str, str]) -> str | None:
    changes = {
        "added": [name for name in now if name not in before],
        "missing": [name for name in before if name not in now],
        "changed": [name for name in now if before.get(name, now[name]) != now[name]],
    }
    parts = [
        f"{len(names)} {what} ({', '.join(names[:3])}{', ...' * (len(names) > 3)})"
        for what, names in changes.items()
        if names
    ]
    return "; ".join(parts) or (None if list(before) == list(now) else "another order")


class Run:
    """`trust_code` allows the import paths in its config, which run code, to be used."""

    def __init__(self, folder: Path, trust_code: bool = False) -> None:
        self.folder = folder
        self._trust_code = trust_code
        self.config_path = folder / "config.yaml"
        self._data_path = folder / "data.json"
        self._facts_path = folder / "run.json"

    @classmethod
    def open(cls, folder: Path, trust_code: bool = False) -> "Run":
        run = cls(folder, trust_code)
        if not run.exists:
            raise UsageError(
                f"{folder}: not a run. Give the folder that `mi-dl train` wrote, or repeat that "
                "command with its --config if it stopped while preparing the data."
            )
        return run

    @property
    def exists(self) -> bool:
        return self._facts_path.exists()

    @property
    def start_folder(self) -> Path:
        """The results of the model that it was fine-tuned from."""
        return self.folder / "start"

    def fold_folder(self, fold: int) -> Path:
        return self.folder / f"fold-{fold}"

    def stage_folder(self, fold: int, stage: Stage) -> Path:
        return self.fold_folder(fold) / stage.name

    @cached_property
    def _implied_settings(self) -> dict[str, Any]:
        if not self.exists:
            return {}
        facts = read_document(self._facts_path, FORMAT_VERSION, _REMEDY)
        return implied_settings(facts, given_settings(self.config_path, None))

    @cached_property
    def settings(self) -> Config:
        """Its config as plain data, which is safe to read whatever code it names."""
        return load_config(self.config_path, self._implied_settings)

    @cached_property
    def config(self) -> Config:
        if (paths := self.settings.import_paths()) and not self._trust_code:
            other_way = "" if self._own_features else " Its model/ folder needs none."
            raise UsageError(
                f"{self.folder}: names code to import and run ({', '.join(paths)}). If you trust "
                f"it, add --trust-code, or trust_code=True in Python.{other_way}"
            )
        self.check_own_features()
        return self.settings

    @property
    def _own_features(self) -> OwnFeatures | None:
        features = self.settings.features
        return features if isinstance(features, OwnFeatures) else None

    def check_own_features(self) -> None:
        """Refuse functions that no longer give what they gave when the run began."""
        if self.exists and (features := self._own_features):
            vector = read_document(self.folder / OWN_FEATURES, FORMAT_VERSION, _REMEDY)
            check_own_features(features, vector, self.folder)

    def config_with(self, overrides: Mapping[str, Any]) -> Config:
        _ = self.config  # which refuses code that is not trusted
        return load_config(self.config_path, {**self._implied_settings, **overrides})

    def to_resume(self, config: Config) -> Config:
        """`config`, with this run's values for the settings that it began without."""
        given = flatten(config.to_dict())
        kept = {key: v for key, v in self._implied_settings.items() if given.get(key, v) != v}
        for key, value in kept.items():
            logger.info("%s keeps %s %s, as it began.", self.folder, key, value)
        return config_from_dict(given | kept) if kept else config

    @cached_property
    def facts(self) -> RunFacts:
        stored = read_document(self._facts_path, FORMAT_VERSION, _REMEDY)
        with _well_formed(self._facts_path):
            document = upgraded_facts(stored)
            return RunFacts(
                Preprocessing(**document["preprocessing"]),
                from_definitions(document["targets"]),
                int(document["folds"]),
                tuple(document["warnings"]),
                str(document["seen_by"]),
            )

    @property
    def stages(self) -> tuple[Stage, ...]:
        return self.config.stages_of(self.facts.targets)

    def fingerprints(self) -> dict[str, str]:
        """Of the records that the run was started on."""
        document = read_document(self._data_path, FORMAT_VERSION, _REMEDY)
        with _well_formed(self._data_path):
            return dict(document["records"])

    def data_change(self, fingerprints: Mapping[str, str]) -> str | None:
        """How these records differ from those; None if they do not."""
        return _describe_change(self.fingerprints(), fingerprints)

    def check_usable(self, config: Config, resume: bool) -> None:
        if self.folder.exists() and not self.folder.is_dir():
            raise UsageError(f"{self.folder}: a file, not a folder. Choose another --out.")
        if not self.exists:
            with writing(self.folder):
                content = {path.name for path in self.folder.glob("[!.]*")}
            # A run that was killed while it wrote its first files may start again.
            if content and not (
                resume and content <= {self._data_path.name, self.config_path.name, OWN_FEATURES}
            ):
                raise UsageError(f"{self.folder}: not empty, and not a run. Choose another --out.")
            return
        if not resume:
            raise UsageError(
                f"{self.folder}: already holds a run. Add --resume to go on with it, or choose "
                "another --out."
            )
        before, now = flatten(self.settings.to_dict()), flatten(config.to_dict())
        for settings in (before, now):
            settings["the order of the targets"] = list(settings["targets"])
        differences = [
            f"{key} was {before.get(key)} and is now {now.get(key)}"
            for key in before | now
            if before.get(key) != now.get(key) and key not in FREE_ON_RESUME
        ]
        if not differences:
            return
        advice = f"To go on with its own: {self.resume_command}"
        if any(now.get(key) != before.get(key) for key in _EPOCH_KEYS):
            advice += self._how_to_train_on(config)
        raise UsageError(
            f"{self.folder}: cannot resume with other settings: {'; '.join(differences)}. {advice}"
        )

    def _how_to_train_on(self, config: Config) -> str:
        """The learning rate's schedule ends with the last epoch, so a run cannot be lengthened."""
        command = [
            "mi-dl",
            "train",
            "--config",
            str(self.config_path),
            "--out",
            f"{self.folder}-more",
        ]
        if not isinstance(config.model, NetworkSettings) or self.facts.folds > 1:
            # No weights can be taken over, or those of one fold have seen the others' test sets.
            return f"\nFor more epochs, train anew: {shlex.join(command)} --trainer.max_epochs N"
        command += ["--trainer.init_from", str(self.folder)]
        return (
            "\nFor N more epochs, once it has finished, start a run from its weights, on the same "
            f"split: {shlex.join(command)} --trainer.max_epochs N"
        )

    def check_data(self, fingerprints: Mapping[str, str]) -> None:
        if self.exists and (change := self.data_change(fingerprints)):
            raise UsageError(
                f"{self.folder}: cannot resume on other data. Records: {change}. Restore the "
                "data, or choose another --out."
            )

    def start(self, config: Config, facts: RunFacts, fingerprints: Mapping[str, str]) -> None:
        for folder in (self.folder, *self.folder.glob("fold-*"), *self.folder.glob("fold-*/*/")):
            remove_partials(folder)
        if self.exists:
            return
        roots = tuple(map(_absolute, config.data.roots))
        cache = config.data.cache and _absolute(config.data.cache)
        data = replace(config.data, root=roots, cache=cache)
        write_document(self._data_path, FORMAT_VERSION, {"records": fingerprints})
        write_text(self.config_path, config_text(replace(config, data=data)))
        if isinstance(config.features, OwnFeatures):
            vector = config.features.test_vector(config.preprocess.leads)
            write_document(self.folder / OWN_FEATURES, FORMAT_VERSION, vector)
        document = vars(facts) | {"preprocessing": asdict(facts.preprocessing)}
        document["targets"] = to_definitions(facts.targets)
        write_document(self._facts_path, FORMAT_VERSION, document)

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Hold the folder against a second process."""
        with ExitStack() as held:
            with writing(self.folder):
                self.folder.mkdir(parents=True, exist_ok=True)
                risk = "Training goes on, but see to it that no other job writes this run."
                busy = "another process is training this run. Wait for it, or choose another --out."
                held.enter_context(locked(self.folder / _LOCK, risk, busy))
            yield

    def record_environment(self, environment: Mapping[str, Any]) -> None:
        """Each start and resume adds its own."""
        path = self.folder / "environment.json"
        starts = []
        with suppress(StorageError):  # only a record, so its loss must not stop a run
            starts = read_document(path, FORMAT_VERSION, "").get("starts", [])
        write_document(path, FORMAT_VERSION, {"starts": [*starts, environment]})

    def check_fold(self, fold: int) -> None:
        if fold not in range(1, self.facts.folds + 1):
            raise UsageError(f"{self.folder}: has the folds 1 to {self.facts.folds}, not {fold}.")

    def chosen_folds(self, fold: FoldChoice) -> Sequence[int]:
        if fold == "all":
            return range(1, self.facts.folds + 1)
        self.check_fold(number := 1 if fold is None else fold)
        return [number]

    def fold_words(self, fold: FoldChoice) -> str:
        count = self.facts.folds
        return f"all {count} folds" if fold == "all" else f"fold {fold or 1} of {count}"

    @property
    def resume_command(self) -> str:
        trust = ["--trust-code"] if self.settings.import_paths() else []
        return shlex.join(["mi-dl", "train", "--out", str(self.folder), "--resume", *trust])

    @property
    def _resume_advice(self) -> str:
        return f"Finish the run: {self.resume_command}"

    def has_finished(self, fold: int, stage: Stage, artefact: str) -> bool:
        folder = self.stage_folder(fold, stage)
        return (folder / _STAGE_DONE).exists() and (folder / artefact).exists()

    def finish_stage(self, fold: int, stage: Stage, result: Mapping[str, Any]) -> None:
        write_document(self.stage_folder(fold, stage) / _STAGE_DONE, FORMAT_VERSION, result)

    def finished_stage(self, fold: int, stage: Stage) -> dict[str, Any]:
        """Its `columns`; its `history`, `best_epoch` and `findings`, or a classifier's `sha256`."""
        path = self.stage_folder(fold, stage) / _STAGE_DONE
        remedy = STAGE_REMEDY if path.exists() else self._resume_advice
        return {"columns": None, "history": [], "findings": {}} | read_document(
            path, FORMAT_VERSION, remedy
        )

    def _calibration_path(self, fold: int) -> Path:
        return self.fold_folder(fold) / "calibration.json"

    def is_calibrated(self, fold: int) -> bool:
        return self._calibration_path(fold).exists()

    def save_calibration(
        self, fold: int, calibrations: Mapping[str, Calibration], warnings: Sequence[str]
    ) -> None:
        targets = {name: own.to_json() for name, own in calibrations.items()}
        document = {"targets": targets, "warnings": warnings}
        write_document(self._calibration_path(fold), FORMAT_VERSION, document)

    def calibration(
        self, fold: int, outputs: Sequence[Target]
    ) -> tuple[dict[str, Calibration], tuple[str, ...]]:
        """Of each of these outputs, and the fold's own warnings."""
        path = self._calibration_path(fold)
        stored = read_document(path, FORMAT_VERSION, self._resume_advice)
        with _well_formed(path):
            document = upgraded_calibration(stored)
            own = {t.name: Calibration.from_json(t, document["targets"][t.name]) for t in outputs}
            return own, tuple(map(str, document["warnings"]))

    def save_lead_sets(self, fold: int, table: LeadSetTable) -> None:
        write_text(self.fold_folder(fold) / LEAD_SETS, table.to_csv())

    def lead_sets(self, fold: int, outputs: Sequence[Target]) -> LeadSetTable | None:
        """None unless the model takes any leads."""
        if not self.facts.preprocessing.any_leads:
            return None
        path = self.fold_folder(fold) / LEAD_SETS
        if not path.is_file():
            raise StorageError(f"{path}: missing. {_REMEDY}")
        with _well_formed(path):
            return LeadSetTable.from_csv(path.read_text("utf-8"), outputs)


@contextmanager
def _well_formed(path: Path) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise StorageError(f"{path}: damaged ({error!r}). {_REMEDY}") from error
