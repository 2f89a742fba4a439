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
    """Makes predictions for recordings with a pretrained model or with your own exported model.

    Make one with `Predictor.load`. It checks and preprocesses each recording as training did, and
    runs the model on the CPU with ONNX Runtime, so it does not need PyTorch.

    Examples:
        >>> import mi_dl
        >>> predictor = mi_dl.Predictor.load()
        >>> predictor.predict(mi_dl.read_record("demo/new-patients/inferior.hea")).mi
        True
    """

    def predict_many(
        self,
        recordings: Iterable[str | os.PathLike[str] | Record],
        *,
        csv: str | os.PathLike[str] | None = None,
        window: float | None = None,
        progress: bool = True,
        **options: Any,
    ) -> list[Prediction | RecordError]:
        """Make a prediction for each of many recordings, as `mi-dl predict` does.

        A recording that is refused does not stop the others: its error is returned, not raised.
        See [Predicting](predicting.md#archives) for the table and for resuming.

        Args:
            recordings: Any mix of files, folders and `Record` objects.
            csv: The path of a table to write, with one row for each outcome. If a call with `csv`
                is interrupted, the same call continues where the first one stopped.
            window: A length in seconds. Each recording is then cut into windows of that length,
                and each window gets a prediction of its own.
            progress: Whether to show a progress bar. It appears only if standard error is a
                terminal.
            **options: The arguments of `read_record` for all files: `fs`, `units`, `leads`,
                `start`, `duration` and `layout`. In addition, `age` in years and `sex` ("female"
                or "male") replace what the recordings state.

        Returns:
            A `Prediction` or a `RecordError` for each recording or window, in order. Both have
                the attributes `record` and `start`, which say what they are about.

        Raises:
            MiDlError: An option is unknown or does not apply, or the table cannot be written.

        Examples:
            >>> import mi_dl
            >>> predictor = mi_dl.Predictor.load()
            >>> for outcome in predictor.predict_many(["demo/new-patients"], csv="predictions.csv"):
            ...     if isinstance(outcome, mi_dl.RecordError):
            ...         print(outcome)
            ...     else:
            ...         print(outcome.record, outcome.mi)
            demo/new-patients/anterior.hea True
            demo/new-patients/healthy.hea False
            demo/new-patients/inferior.hea True
        """
        table = None if csv is None else Path(csv)
        return list(BatchJob(self, recordings, Reading(options, window), table).outcomes(progress))
