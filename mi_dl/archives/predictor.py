"""The public Predictor: one Record, or a whole archive."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mi_dl.archives.job import BatchJob
from mi_dl.archives.outcomes import Reading
from mi_dl.errors import RecordError
from mi_dl.inference.prediction import Prediction
from mi_dl.inference.predictor import RecordPredictor
from mi_dl.records.record import Record


class Predictor(RecordPredictor):
    """Runs an exported or shipped model on onnxruntime. Make one with `Predictor.load`."""

    def predict_many(
        self,
        recordings: Iterable[str | os.PathLike[str] | Record],
        *,
        csv: str | os.PathLike[str] | None = None,
        window: float | None = None,
        progress: bool = True,
        **options: Any,
    ) -> list[Prediction | RecordError]:
        """As `mi-dl predict`: an outcome for each recording or window, in order.

        A refusal is returned, not raised, and has the `record` and `start` that it is about.

        Args:
            recordings: files, folders and Records.
            csv: where to write the table. With it, an interrupted call goes on where it stopped.
            window: give a verdict for every so many seconds.
            progress: show a bar on standard error, if that is a terminal.
            options: those of `read_record`, and an `age` and `sex` in place of the file's.
        """
        table = None if csv is None else Path(csv)
        return list(BatchJob(self, recordings, Reading(options, window), table).outcomes(progress))
