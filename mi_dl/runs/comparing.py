"""`mi-dl compare`: read runs and evaluations, and find those that differ only in their seed."""

import json
from collections.abc import Sequence
from pathlib import Path

from mi_dl.config.loading import flatten
from mi_dl.errors import MiDlError, StorageError, UsageError
from mi_dl.evaluation.comparison import Comparison, Tested, compare_runs
from mi_dl.evaluation.summary import stages_in
from mi_dl.runs.results import read_results
from mi_dl.targets.stages import stage_name
from mi_dl.training.run_folder import FREE_ON_RESUME, Run

_DECIDE_NOTHING = (*FREE_ON_RESUME, "trainer.loggers", "data.subgroups")


def _recipe_and_seed(folder: Path) -> tuple[dict[str, str], int]:
    """The config is read as plain data, so nothing that it names is imported."""
    try:
        config, records = Run(folder).settings, Run(folder).fingerprints()
    except MiDlError:  # an evaluation has none, and stands for itself
        return {}, 0
    settings = flatten(config.to_dict()) | {"their records or labels": records}
    deciding = settings.keys() - {*_DECIDE_NOTHING, "trainer.seed"}
    return {key: json.dumps(settings[key]) for key in deciding}, config.trainer.seed


def compare_folders(
    folders: Sequence[Path], stage: str | None, level: str, against: Path | None = None
) -> Comparison:
    """`stage` may be a target's name. `against` is one of `folders`; by default the best."""
    named = [str(one) for one in folders if against and one.resolve() == against.resolve()]
    if against and not named:
        raise UsageError(f"--against {against} is not among the runs. Name it there too.")
    runs = {str(one): Tested(*read_results(one), *_recipe_and_seed(one)) for one in folders}
    try:
        stages = list(
            dict.fromkeys(name for run in runs.values() for name in stages_in(run.metrics))
        )
        if stage and stage_name(stage) not in stages:
            raise UsageError(f"These runs have no stage {stage!r}. They have {', '.join(stages)}.")
        return compare_runs(
            runs, [stage_name(stage)] if stage else stages, level, named[0] if named else None
        )
    except (KeyError, TypeError, IndexError) as error:
        raise StorageError(
            f"The results of {', '.join(runs)} are damaged ({error!r}). Evaluate that run again."
        ) from error
