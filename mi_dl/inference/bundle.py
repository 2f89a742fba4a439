"""The model folder: an ONNX graph and what is needed to use it. docs/deployment.md specifies it.

File names are fixed, links out of the folder are refused and nothing is unpickled, so a folder from
a stranger can neither run code nor make us read elsewhere. A user's feature functions are imported
only for a caller who trusts them.
"""

import csv
import hashlib
import io
import json
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import onnxruntime

from mi_dl.dsp.beats import BEAT_LENGTH
from mi_dl.errors import StorageError, UsageError, did_you_mean
from mi_dl.features.covariates import COVARIATES, covariates_of
from mi_dl.features.preprocessing import Prepared
from mi_dl.inference.description import Description
from mi_dl.records.lead_sets import set_number
from mi_dl.storage import read_document
from mi_dl.targets.infarction import FINDINGS, MI
from mi_dl.targets.target import Target

# A cold prediction from twelve leads does without these.
if TYPE_CHECKING:
    from mi_dl.features.base import FeatureSet
    from mi_dl.features.own_features import OwnFeatures
    from mi_dl.targets.lead_set_table import LeadSetTable

FORMAT_VERSION = 4
DESCRIPTION = "model.json"
GRAPH = "model.onnx"
NETWORK_GRAPH = "network.onnx"
NETWORK_VECTOR = "network_test_vector.json"
RECORD_GRAPH = "record.onnx"
RECORD_DESCRIPTION = "record.json"
REFERENCE_BEAT = "reference_beat.npy"
SEEN = "seen.npy"
LEAD_SETS = "lead_sets.csv"
TEST_VECTOR = "test_vector.json"
OWN_FEATURES = "own_features.json"
FILES = (
    DESCRIPTION,
    GRAPH,
    NETWORK_GRAPH,
    NETWORK_VECTOR,
    RECORD_GRAPH,
    RECORD_DESCRIPTION,
    REFERENCE_BEAT,
    SEEN,
    LEAD_SETS,
    TEST_VECTOR,
    OWN_FEATURES,
)
# The names in model.onnx of the transforms' part start with this.
TRANSFORMS = "transforms"
# Where a run keeps its exported model.
MODEL_IN_RUN = "model"

PRETRAINED = Path(__file__).parent / "pretrained"
DEFAULTS = ("resnet-robust", "resnet-vcg-robust")
# The last two stay, unchanged, for the programs and fine-tuning runs that name them.
SHIPPED = (*DEFAULTS, "mmdcnn-compact", "resnet", "resnet-vcg")
# That of PTB-XL's fold 8, which calibrated those whose model.json does not hold the number.
_SHIPPED_PREVALENCE = 0.248

_REMEDY = "Export the model again with `mi-dl export`, or copy it anew."
_BATCH = 128

# The graph computes the findings but does not list them, since programs unpack its two outputs.
# This is a graph of nothing but that output. ONNX files merge when joined, which lists it without
# `onnx`: the light install has none, and importing it takes as long as a prediction.
FINDINGS_OUTPUT = Path(__file__).with_name("findings_output.onnx")
# The same for a function that nothing calls. Only in a model that has one does onnxruntime expand
# CastLike before it optimises, and so fold the zero biases and BatchNorm into the convolutions.
UNUSED_FUNCTION = Path(__file__).with_name("unused_function.onnx")
# These gain nothing on one beat, and each costs a cold start some 2 ms.
_IDLE_OPTIMIZERS = ("ConvActivationFusion", "GemmActivationFusion", "GatherSliceToSplitFusion")


def before_calibrating(tensor: str, time: int) -> str:
    """What an output is called in the graph once `mi-dl calibrate` has put another after it."""
    return f"calibration-{time}/{tensor}"


def tensor_of(output: Target) -> str:
    """Its name in the graphs."""
    return FINDINGS if output.name == FINDINGS else output.output_name


def open_session(
    graph: bytes, origin: Path, threads: int = 0, skipped: Sequence[str] = ()
) -> onnxruntime.InferenceSession:
    """`threads` of 0 means every core. `skipped` names optimizers of onnxruntime."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    options.log_severity_level = 4
    # Spinning threads would take the cores from reading and filtering the next record.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    # Weights kept in other files are looked up under a file, where there can be none.
    options.add_session_config_entry(
        "session.model_external_initializers_file_folder_path", __file__
    )
    try:
        return onnxruntime.InferenceSession(
            graph, options, providers=["CPUExecutionProvider"], disabled_optimizers=list(skipped)
        )
    except Exception as error:  # onnxruntime's errors share no base class
        raise StorageError(f"{origin}: not a usable ONNX model ({error}). {_REMEDY}") from error


def find_model(name_or_path: str | Path) -> Path:
    """The model folder of a model, of a run, or of a pretrained model's name."""
    path = Path(name_or_path)
    for folder in (path, path / MODEL_IN_RUN):
        if (folder / DESCRIPTION).exists():
            return folder
    if path.name in (GRAPH, DESCRIPTION) and path.is_file():
        return path.parent
    if isinstance(name_or_path, str) and name_or_path in SHIPPED:
        return PRETRAINED / name_or_path
    if (path / "run.json").exists():
        raise StorageError(
            f"{path}: this run has no model yet. Finish it: mi-dl train --out {path} --resume"
        )
    raise StorageError(
        f"{path}: neither a model folder nor a run, as it has no {DESCRIPTION}. "
        f"Or did you want a pretrained model? {did_you_mean(path.name, SHIPPED)}"
    )


def check_own_features(features: "OwnFeatures", vector: Mapping[str, Any], origin: Path) -> None:
    try:
        change = features.change_from(vector)
    except UsageError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise StorageError(
            f"{origin / OWN_FEATURES}: damaged ({error!r}). Restore it from a copy."
        ) from error
    if change:
        raise UsageError(
            f"{origin}: was trained with another version of {', '.join(features.functions)}: "
            f"{change}. Restore the function as it was, or train a new run."
        )


class Bundle:
    """An opened model folder.

    Attributes:
        for_one_record: set before the first score, it spares an optimisation that would not pay.
    """

    def __init__(self, folder: Path, trust_code: bool = False) -> None:
        self.folder, self.trust_code = folder, trust_code
        self.for_one_record = False
        path = self._file(DESCRIPTION)
        document = read_document(path, FORMAT_VERSION, _REMEDY)
        # The document holds the other files' checksums, so this tells any two models apart.
        self.fingerprint = hashlib.sha256(ascii(document).encode()).hexdigest()
        try:
            self.description = Description.from_json(document)
            self._digests = dict(document["sha256"])
            self._features = self._described_features()
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise StorageError(f"{path}: damaged ({error!r}). {_REMEDY}") from error

    def _described_features(self) -> "FeatureSet | None":
        if self.description.input in ("beats", "strips"):
            return None
        from mi_dl.features.base import FeatureSet
        from mi_dl.features.registry import from_section

        feature_set = from_section(self.description.features)
        if not isinstance(feature_set, FeatureSet):
            raise UsageError(f"{feature_set.name} is not a set of features")
        return feature_set

    @property
    def functions(self) -> tuple[str, ...]:
        """The import paths of the user's feature functions that it needs."""
        return getattr(self._features, "functions", ())

    @cached_property
    def feature_set(self) -> "FeatureSet | None":
        """None for a model of beats or strips. Any functions are imported and checked here."""
        if not self.functions:
            return self._features
        vector = json.loads(self.read(OWN_FEATURES))
        if not self.trust_code:
            raise UsageError(
                f"{self.folder}: computes its features with {', '.join(self.functions)}, which "
                "must be imported and run. If you trust that code, add --trust-code, or "
                "trust_code=True in Python."
            )
        check_own_features(cast("OwnFeatures", self._features), vector, self.folder)
        return self._features

    def _file(self, name: str) -> Path:
        path = self.folder / name
        if path.resolve().parent != self.folder.resolve():
            raise StorageError(f"{path}: links to a file outside the model folder. {_REMEDY}")
        if not path.is_file():
            raise StorageError(f"{path}: missing. {_REMEDY}")
        return path

    def read(self, name: str) -> bytes:
        """One of the folder's files, checked against its digest."""
        path = self._file(name)
        try:
            content = path.read_bytes()
        except OSError as error:
            raise StorageError(f"{path}: cannot read ({error.strerror}). {_REMEDY}") from error
        if hashlib.sha256(content).hexdigest() != self._digests.get(name):
            raise StorageError(f"{path}: damaged, its checksum is wrong. {_REMEDY}")
        return content

    def files(self) -> dict[str, bytes]:
        """The content of each of the folder's own files that is there."""
        return {
            name: self.read(name) if name in self._digests else self._file(name).read_bytes()
            for name in FILES
            if name in self._digests or (self.folder / name).exists()
        }

    def _array(self, name: str) -> np.ndarray:
        try:
            return np.lib.format.read_array(io.BytesIO(self.read(name)), allow_pickle=False)
        except (ValueError, EOFError, MemoryError) as error:
            raise StorageError(f"{self.folder / name}: not a plain array. {_REMEDY}") from error

    @cached_property
    def reference_beat(self) -> np.ndarray:
        """(leads, 651): the median beat of the training controls, preprocessed as any input."""
        beat = self._array(REFERENCE_BEAT)
        if beat.shape != (len(self.description.preprocessing.leads), BEAT_LENGTH):
            raise StorageError(f"{self.folder / REFERENCE_BEAT}: wrong shape. {_REMEDY}")
        return beat.astype(np.float32)

    @cached_property
    def seen(self) -> np.ndarray:
        """Hashes of the records and patients that training or calibration used."""
        return self._array(SEEN)

    def prevalence(self, target: str = MI.name) -> float | None:
        """The share of positive records that a binary target assumes, if that is known."""
        stored = self.description.calibrations[target].prevalence
        if stored or target != MI.name:
            return stored
        shipped = (Bundle(PRETRAINED / name).seen for name in SHIPPED)  # a copy has the same
        return _SHIPPED_PREVALENCE if any(np.array_equal(self.seen, s) for s in shipped) else None

    @cached_property
    def lead_sets(self) -> "LeadSetTable":
        """Of a model for any leads."""
        from mi_dl.targets.lead_set_table import LeadSetTable

        try:
            return LeadSetTable.from_csv(self.read(LEAD_SETS).decode(), self.description.outputs)
        except (ValueError, csv.Error) as error:
            raise StorageError(
                f"{self.folder / LEAD_SETS}: damaged ({error}). {_REMEDY}"
            ) from error

    def thresholds(self, leads: Sequence[str]) -> dict[str, np.ndarray]:
        """(columns, operating points) by output, for a prediction from `leads`."""
        about = self.description
        thresholds = {name: own.thresholds for name, own in about.calibrations.items()}
        if len(leads) < len(about.preprocessing.leads):
            for target in (one for one in about.targets if one.has_thresholds):
                by_set = self.lead_sets.calibration(target).thresholds
                thresholds[target.name] = by_set[set_number(leads)]
        return thresholds

    @cached_property
    def _session(self) -> onnxruntime.InferenceSession:
        # One beat a record is too little work to be worth waking a second thread for.
        one_beat = self.description.preprocessing.beats == "median"
        threads, skipped = (1, _IDLE_OPTIMIZERS) if one_beat else (0, ())
        added = [] if self.for_one_record else [UNUSED_FUNCTION]
        added += [FINDINGS_OUTPUT] * bool(self.description.findings)
        graph = self.read(GRAPH) + b"".join(path.read_bytes() for path in added)
        return open_session(graph, self.folder / GRAPH, threads, skipped)

    def check(self) -> None:
        """Raise now, rather than at the first record, if the model is unusable."""
        _ = self.feature_set
        outputs = {output.name: output.shape for output in self._session.get_outputs()}
        widths = {name: shape[1:] for name, shape in outputs.items() if name != FINDINGS}
        targets = self.description.targets
        if widths != {target.output_name: target.output_shape for target in targets}:
            raise StorageError(f"{self.folder}: {GRAPH} does not fit {DESCRIPTION}. {_REMEDY}")

    def covariates(self, prepared: Prepared) -> np.ndarray:
        """(covariates,) of a record, with NaN for what it does not say."""
        record = prepared.inspection.record
        return covariates_of(record.age, record.sex, self.description.covariates)

    def inputs(self, prepared: Prepared) -> np.ndarray:
        """The rows that the graph scores for a record."""
        if self.feature_set is not None:
            values = prepared.features(self.feature_set).values
            return np.hstack([values, np.tile(self.covariates(prepared), (len(values), 1))])
        if prepared.strips is not None:
            return prepared.strips
        if self.description.preprocessing.beats == "median":
            return prepared.median_beat()[None]
        return prepared.beats()

    def feeds(self, inputs: np.ndarray, covariates: Any = np.nan) -> dict[str, np.ndarray]:
        """The graph's inputs by name. `covariates` are those of each row, or of all rows."""
        feeds = {self.description.input: inputs}
        if names := self.description.second_input:
            feeds[COVARIATES] = np.broadcast_to(covariates, (len(inputs), len(names)))
        return feeds

    def score(self, inputs: np.ndarray, covariates: Any = np.nan) -> dict[str, np.ndarray]:
        """(rows, columns) probabilities by output."""
        session, feeds = self._session, self.feeds(inputs, covariates).items()
        try:
            batches = [
                session.run(
                    None, {name: np.array(own[i : i + _BATCH], np.float32) for name, own in feeds}
                )
                for i in range(0, len(inputs), _BATCH)
            ]
        except Exception as error:  # onnxruntime's errors share no base class
            raise StorageError(f"{self.folder}: the model failed ({error}). {_REMEDY}") from error
        found = {
            output.name: np.concatenate(parts).astype(np.float64)
            for output, parts in zip(session.get_outputs(), zip(*batches, strict=True), strict=True)
        }
        if not all(np.isfinite(values).all() for values in found.values()):
            raise StorageError(f"{self.folder}: the model gave no number. {_REMEDY}")
        scores = {}
        for output in self.description.outputs:
            own = found.get(tensor_of(output), np.empty(0))
            if own.size != len(inputs) * len(output.columns):
                raise StorageError(f"{self.folder}: {GRAPH} does not fit {DESCRIPTION}. {_REMEDY}")
            scores[output.name] = own.reshape(len(inputs), -1)
        return scores
