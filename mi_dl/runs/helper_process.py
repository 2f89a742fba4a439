"""A further process of a job on several devices. Its job comes as JSON on standard input."""

import json
import os
import sys
import time
from pathlib import Path

from mi_dl.allocator import reuse_freed_memory
from mi_dl.errors import MiDlError
from mi_dl.quick_import import import_quickly


def main() -> None:
    import_quickly("mi_dl.runs.pipeline")  # every other process waits for this
    from mi_dl.config.loading import config_from_dict
    from mi_dl.runs.pipeline import train_run
    from mi_dl.runs.reevaluation import evaluate_target

    reuse_freed_memory()
    job = json.load(sys.stdin)
    command, out = job.pop("command"), Path(job.pop("out"))
    try:
        if command == "train":
            train_run(config_from_dict(job.pop("config")), out, **job)
        else:
            evaluate_target(out=out, **job)
    except MiDlError as error:
        # An error that all processes share is printed by the first, which then ends this one.
        time.sleep(1)
        sys.exit(f"mi-dl, process {os.environ['RANK']}: {error}")
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
