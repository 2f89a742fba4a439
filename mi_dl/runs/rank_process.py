"""What each process of a job on several devices runs, when we have launched them."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from mi_dl.allocator import reuse_freed_memory
from mi_dl.quick_import import import_quickly

if TYPE_CHECKING:
    from mi_dl.devices.stopping import StopSignals


def _work(job: dict[str, Any], signals: "StopSignals") -> Any:
    from mi_dl.config.loading import config_from_dict
    from mi_dl.runs.pipeline import train_as_rank
    from mi_dl.runs.reevaluation import evaluate_target

    command, out = job.pop("command"), Path(job.pop("out"))
    if command == "train":
        return train_as_rank(config_from_dict(job.pop("config")), out, signals=signals, **job)
    return evaluate_target(out=out, **job)


def main(mailbox: str) -> None:
    reuse_freed_memory()
    import_quickly("mi_dl.runs.pipeline")
    import_quickly("mi_dl.devices.launched").serve(mailbox, _work)
