"""Whether the training device or the CPU workers build the tensors.

Without its kernel MVMD is thousands of small steps, and a GPU may lose. Only a trial can tell.
"""

import logging
from time import perf_counter

import numpy as np

from mi_dl.errors import is_out_of_memory
from mi_dl.features.base import BeatTensor

# So few beats are built on one thread, as in a worker.
_BEATS_ON_ONE_CORE = 8
_CPU_TRIALS = 5

logger = logging.getLogger(__name__)


def _seconds_a_beat(tensor: BeatTensor, beats: np.ndarray, device: str) -> float:
    """`transform` returns an array, so the time covers the copies and the wait for the device."""
    start = perf_counter()
    tensor.transform(beats, device)
    return (perf_counter() - start) / len(beats)


def faster_device(
    tensor: BeatTensor, sample: np.ndarray, device: str, device_batch: int, workers: int
) -> str:
    """Return "cpu" or `device`, after timing both on the beats of `sample`.

    A device needs a whole batch to show its speed, so the sample is repeated to fill one.
    """

    def repeated(count: int) -> np.ndarray:
        return np.resize(sample, (count, *sample.shape[1:]))

    # A first call compiles or loads kernels.
    tensor.transform(repeated(_BEATS_ON_ONE_CORE), "cpu")
    trials = np.split(repeated(_CPU_TRIALS * _BEATS_ON_ONE_CORE), _CPU_TRIALS)
    on_cpu = np.median([_seconds_a_beat(tensor, beats, "cpu") for beats in trials]) / workers
    try:
        tensor.transform(repeated(_BEATS_ON_ONE_CORE), device)
        on_device = _seconds_a_beat(tensor, repeated(device_batch), device)
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        logger.warning("Building %s tensors on cpu: %s ran out of memory.", tensor.name, device)
        return "cpu"
    chosen = device if on_device < on_cpu else "cpu"
    logger.info(
        "Building %s tensors on %s: a beat takes %.2g ms on %s and %.2g ms on %d CPU worker%s.",
        *(tensor.name, chosen, 1e3 * on_device, device, 1e3 * on_cpu, workers, "s" * (workers > 1)),
    )
    return chosen
