"""Detect and localize myocardial infarction. Research software, not a medical device."""

from importlib import import_module

from mi_dl.about import NOTICE as NOTICE
from mi_dl.about import __version__ as __version__

# Imported on first use, so that `import mi_dl` and `mi-dl --help` load nothing heavy.
_HOMES = {
    "MiDlError": "errors",
    "RecordError": "errors",
    "Record": "records.record",
    "read_record": "records.reader",
    "Prediction": "inference.prediction",
    "Predictor": "archives.predictor",
    "train": "runs.pipeline",
    "BeatDataModule": "batches.datamodule",
    "StageModule": "training.module",
    "load_network": "training.stored_networks",
    "export_model": "export.own_networks",
    "compare_scores": "evaluation.given_scores",
    "evaluate_scores": "evaluation.given_scores",
}
__all__ = [
    "BeatDataModule",
    "MiDlError",
    "Prediction",
    "Predictor",
    "Record",
    "RecordError",
    "StageModule",
    "compare_scores",
    "dsp",
    "evaluate_scores",
    "export_model",
    "load_network",
    "models",
    "read_record",
    "train",
    "transforms",
]

TYPE_CHECKING = False
if TYPE_CHECKING:
    from mi_dl import dsp, models, transforms
    from mi_dl.archives.predictor import Predictor
    from mi_dl.batches.datamodule import BeatDataModule
    from mi_dl.errors import MiDlError, RecordError
    from mi_dl.evaluation.given_scores import compare_scores, evaluate_scores
    from mi_dl.export.own_networks import export_model
    from mi_dl.inference.prediction import Prediction
    from mi_dl.records.reader import read_record
    from mi_dl.records.record import Record
    from mi_dl.runs.pipeline import train
    from mi_dl.training.module import StageModule
    from mi_dl.training.stored_networks import load_network


def __getattr__(name: str) -> object:
    try:
        if name in ("dsp", "models", "transforms"):
            return import_module(f"mi_dl.{name}")
        if name in _HOMES:
            return getattr(import_module(f"mi_dl.{_HOMES[name]}"), name)
    except ModuleNotFoundError as error:
        from mi_dl.errors import full_install_advice

        if advice := full_install_advice(f"mi_dl.{name}", error):
            raise ModuleNotFoundError(advice, name=error.name) from None
        raise
    raise AttributeError(f"module 'mi_dl' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
