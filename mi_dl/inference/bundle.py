"""The model folder: an ONNX graph and what is needed to use it. docs/deployment.md specifies it.

File names are fixed, links out of the folder are refused and nothing is unpickled, so a folder from
a stranger can neither run code nor make us read elsewhere.
"""

import csv
import hashlib
import io
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import onnxruntime

from mi_dl.dsp.beats import BEAT_LENGTH
from mi_dl.errors import StorageError, UsageError, did_you_mean
from mi_dl.features.preprocessing import Prepared
from mi_dl.inference.description import Description
from mi_dl.records.lead_sets import set_number
from mi_dl.storage import read_document
from mi_dl.targets.infarction import FINDINGS, MI
from mi_dl.targets.target import Target

# A cold prediction from twelve leads does without these.
if TYPE_CHECKING:
    from mi_dl.features.base import FeatureSet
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
)
# Where a run keeps its exported model.
MODEL_IN_RUN = "model"

PRETRAINED = Path(__file__).parent / "pretrained"
DEFAULTS = ("resnet-robust", "resnet-vcg-robust")
# The last two stay, unchanged, for the programs and fine-tuning runs that name them.
SHIPPED = (*DEFAULTS, "mmdcnn-compact", "resnet", "resnet-vcg")
# That of PTB-XL's fold 8, which calibrated those whose model.json does not hold the figure.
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
    """The model folder of a model, of a run, or of a shipped model's name."""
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
        f"Or did you want a shipped model? {did_you_mean(path.name, SHIPPED)}"
    )


class Bundle:
    """An opened model folder.

    Attributes:
        for_one_record: set before the first score, it spares an optimisation that would not pay.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.for_one_record = False
        path = self._file(DESCRIPTION)
        document = read_document(path, FORMAT_VERSION, _REMEDY)
        # The document holds the other files' checksums, so this tells any two models apart.
        self.fingerprint = hashlib.sha256(ascii(document).encode()).hexdigest()
        try:
            self.description = Description.from_json(document)
            self._digests = dict(document["sha256"])
            self.feature_set = self._feature_set()
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise StorageError(f"{path}: damaged ({error!r}). {_REMEDY}") from error

    def _feature_set(self) -> "FeatureSet | None":
        if self.description.input in ("beats", "strips"):
            return None
        from mi_dl.features.base import FeatureSet
        from mi_dl.features.registry import representation_class

        settings: dict[str, Any] = {
            key: tuple(value) if isinstance(value, list) else value
            for key, value in self.description.features.items()
        }
        feature_set = representation_class(settings.pop("name"))(**settings)
        if not isinstance(feature_set, FeatureSet):
            raise UsageError(f"{feature_set.name} is not a set of features")
        return feature_set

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
        """Raise StorageError now, rather than at the first record, if the graph is unusable."""
        outputs = {output.name: output.shape for output in self._session.get_outputs()}
        widths = {name: shape[1:] for name, shape in outputs.items() if name != FINDINGS}
        targets = self.description.targets
        if widths != {target.output_name: target.output_shape for target in targets}:
            raise StorageError(f"{self.folder}: {GRAPH} does not fit {DESCRIPTION}. {_REMEDY}")

    def inputs(self, prepared: Prepared) -> np.ndarray:
        """The rows that the graph scores for a record."""
        if self.feature_set is not None:
            return prepared.features(self.feature_set).values
        if prepared.strips is not None:
            return prepared.strips
        if self.description.preprocessing.beats == "median":
            return prepared.median_beat()[None]
        return prepared.beats()

    def score(self, inputs: np.ndarray) -> dict[str, np.ndarray]:
        """(rows, columns) probabilities by output."""
        session, name = self._session, self.description.input
        try:
            batches = [
                session.run(None, {name: np.asarray(inputs[i : i + _BATCH], dtype=np.float32)})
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
