"""Run record.onnx as a user would, and hold it against `predict`."""

import json

import numpy as np
import onnxruntime

from mi_dl import RecordError
from mi_dl.cli.main import main


class RecordGraph:
    def __init__(self, folder, threads=1):
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        self.session = onnxruntime.InferenceSession(folder / "record.onnx", options)
        self.about = json.loads(self.session.get_modelmeta().custom_metadata_map["mi_dl"])

    @classmethod
    def export(cls, source, out, fs, *flags):
        assert main(["export", str(source), "--out", str(out), "--fs", str(fs), *flags]) == 0
        return cls(out)

    def run(self, signal):
        values = self.session.run(None, {"signal": np.asarray(signal, np.float32)})
        return {o.name: value for o, value in zip(self.session.get_outputs(), values, strict=True)}

    def __call__(self, record):
        rows = dict(zip(record.leads, record.signal, strict=True))
        missing = np.zeros(record.signal.shape[1])
        return self.run([rows.get(lead, missing) for lead in self.about["leads"]])


def compare(graph, predictor, record):
    """The largest difference of a probability, and whether the verdicts are the same.

    A refusal is a verdict too: by both it differs by 0, and by one alone by 1.
    """
    ours = graph(record)
    try:
        theirs = predictor.predict(record)
    except RecordError:
        return float(ours["usable"]), not ours["usable"]
    if not ours["usable"]:
        return 1.0, False
    expected = [theirs.mi_probability, *theirs.site_probabilities.values(), *theirs.walls.values()]
    found = np.hstack([ours[name] for name in ("mi_probability", "site_probabilities", "walls")])
    return float(np.abs(found - expected).max()), bool(ours["mi"] == theirs.mi)
