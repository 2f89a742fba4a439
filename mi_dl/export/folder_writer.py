"""Write a model folder around its model.onnx, and only if that graph proves right."""

import hashlib
import io
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mi_dl.datasets.synthetic import simulate_record
from mi_dl.errors import StorageError
from mi_dl.export.network_graph import add_network_graph
from mi_dl.export.record_model import RecordInput, add_record_graph
from mi_dl.export.trial_rows import TOLERANCE, rounded, trial_rows, trial_seconds, vector_json
from mi_dl.features.preprocessing import prepare
from mi_dl.inference import bundle
from mi_dl.inference.bundle import Bundle
from mi_dl.inference.description import Description
from mi_dl.storage import atomic_folder, remove_partials, write_bytes, write_document
from mi_dl.targets.infarction import MI

_TEST_VECTOR_ROWS = 2


def array_bytes(array: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue()


def model_folder_at(out: Path) -> AbstractContextManager[Path]:
    """As `atomic_folder`, after clearing away what a killed command left of the same model."""
    remove_partials(out.resolve().parent, out.resolve().name)
    return atomic_folder(out)


def _test_vector(exported: Bundle) -> bytes:
    """Each step from a simulated record to its probabilities, for checking a port."""
    record = simulate_record("IMI", trial_seconds(exported.description.preprocessing), fs=250)
    record = replace(record, age=67, sex="female")
    prepared = prepare(record, exported.description.preprocessing)
    inputs = exported.inputs(prepared)[:_TEST_VECTOR_ROWS]
    if exported.feature_set is None:
        inputs = rounded(inputs)
    covariates = exported.covariates(prepared)
    scores, about = exported.score(inputs, covariates), exported.description
    outputs = {t.output_name: scores[t.name].reshape(-1, *t.output_shape) for t in about.targets}
    if MI in about.outputs and not about.sites:
        outputs["site_probabilities"] = np.empty((len(inputs), 0))
    rows = [record.leads.index(lead) for lead in prepared.leads]
    return vector_json(
        {
            "fs": record.fs,
            "signal": rounded(record.signal[rows]),
            "r_peaks": prepared.peaks,
            **exported.feeds(inputs, covariates),
            **outputs,
        }
    )


def write_checked(
    description: Description,
    files: Mapping[str, bytes],
    difference_of: Callable[[Bundle, np.ndarray], float],
    out: Path,
    record: RecordInput | None,
    further: Mapping[str, Any] | None = None,
) -> float:
    """Return how far the graph is from what it should give. `further` goes into model.json."""
    digests = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}

    with model_folder_at(out) as folder:
        for name, content in files.items():
            write_bytes(folder / name, content)
        document = description.to_json() | {**(further or {}), "sha256": digests}
        write_document(folder / bundle.DESCRIPTION, bundle.FORMAT_VERSION, document)
        exported = Bundle(folder, trust_code=True)  # the caller has run the same functions
        trials = trial_rows(exported)
        difference = difference_of(exported, np.concatenate(trials))
        if not difference <= TOLERANCE:
            raise StorageError(
                f"{out}: not written, because the exported model differs from the trained one by "
                f"{difference:.2g}. Nothing else is lost; please report this with the config."
            )
        write_bytes(folder / bundle.TEST_VECTOR, _test_vector(exported))
        add_network_graph(exported, trials, out)
        if record:
            add_record_graph(exported, record, out)
    return difference
