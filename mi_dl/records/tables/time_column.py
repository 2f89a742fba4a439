"""A table's time or sample-number column: the rate it implies and the rows it shows missing."""

import math
import re
from dataclasses import dataclass

import numpy as np

from mi_dl.errors import RecordError
from mi_dl.records.limits import MAX_FS, MIN_FS

SECONDS_IN = {"seconds": 1.0, "milliseconds": 1e-3, "microseconds": 1e-6, "nanoseconds": 1e-9}
SECONDS_IN |= {"days": 86_400.0, "minutes": 60.0}
_UNIT_WORDS = {
    "seconds": r"s|secs?|seg|sek|seconds?|sekunden?|secondes?|segundos?|秒",
    "milliseconds": r"ms|msecs?|millis|millise[ck]\w+|ミリ秒|毫秒",
    "microseconds": r"[u\u00b5\u03bc](?:s|secs?)|micros|microseconds?",
    "nanoseconds": r"ns|nanoseconds?",
    "minutes": r"min|minutes?",
}
# The usable rates span less than the ratio of any two of these, so at most one fits a column.
_INFERRED_UNITS = ("seconds", "milliseconds", "microseconds", "nanoseconds", "days")
_TIME_WORD = re.compile(
    r"t|\w*time\w*|clock|elapsed|zeit\w*|tiempo|temps|tempo|tijd|czas|時間|時刻|时间"
)
_CLOCK_PERIODS = (3600, 43_200, 86_400)
_JITTER_SECONDS = 0.02
_DRIFT = 0.005


def _words(label: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", label.lower()) or [""]


def time_unit(label: str) -> str | None:
    """The unit of time that a label such as 'time_ms' states."""
    word = _words(label)[-1]
    return next((unit for unit, words in _UNIT_WORDS.items() if re.fullmatch(words, word)), None)


def names_time(label: str) -> bool:
    words = _words(label)
    return bool(_TIME_WORD.fullmatch(words[0]) or time_unit(words[0]) or "time" in words)


def infer_unit(step: float) -> str | None:
    """The unit in which `step` is a usable sampling interval."""
    fitting = (
        u for u in _INFERRED_UNITS if 0.999 / MAX_FS <= step * SECONDS_IN[u] <= 1.001 / MIN_FS
    )
    return next(fitting, None)


def differences(times: np.ndarray, is_clock: bool) -> np.ndarray:
    steps = np.diff(times)
    if is_clock:  # it starts again at midnight, at one o'clock or on the hour
        for period in _CLOCK_PERIODS:
            steps[(steps + period > 0) & (steps + period < 60)] += period
    return steps


@dataclass
class TimeColumn:
    """All times are in the column's own unit, which is None for sample numbers."""

    index: int
    label: str
    unit: str | None
    is_clock: bool
    interval: float
    # How far `interval` may be off because the times are rounded, as a fraction of it.
    uncertainty: float
    longest_step: float
    repeats: bool
    _last_time: float | None = None
    _lag: float = 0.0
    _elapsed: float = 0.0

    @classmethod
    def measure(
        cls, index: int, label: str, unit: str | None, is_clock: bool, steps: np.ndarray
    ) -> "TimeColumn":
        """Find the sampling interval from the `steps` between rows, some of them above zero."""
        ticks = np.flatnonzero(steps > 0)
        usual = float(np.sort(steps[ticks])[len(ticks) // 2])
        repeats = bool(np.mean(steps == 0) > 0.01)
        # Rounding makes double steps common; where they are rare, each is a missing row.
        doubles = np.mean((steps > 1.75 * usual) & (steps < 2.5 * usual))
        longest = usual * (2.5 if doubles > 0.02 else 1.75)
        if repeats:  # times coarser than the samples: count the rows from tick to tick
            steps = steps[ticks[0] + 1 : ticks[-1] + 1] if len(ticks) > 1 else steps
        regular = steps[(steps <= longest) & (steps >= 0 if repeats else steps > 0)]
        interval = float(regular.mean()) if regular.any() else usual
        rounding = interval if repeats else float(np.ptp(regular))
        uncertainty = (1 + len(steps) - len(regular)) * rounding / (interval * len(steps))
        return cls(index, label, unit, is_clock, interval, uncertainty, longest, repeats)

    def rate(self) -> float | None:
        if self.unit is None:
            return None
        fs = 1 / (self.interval * SECONDS_IN[self.unit])
        whole = float(np.rint(fs))
        return whole if math.isclose(fs, whole, rel_tol=min(self.uncertainty, 0.002) + 1e-6) else fs

    def advance(self, times: np.ndarray, lines: np.ndarray) -> np.ndarray:
        """How many samples each of the next rows lies after the row before it."""
        before = times[0] - self.interval if self._last_time is None else self._last_time
        self._last_time = times[-1]
        steps = differences(np.append(before, times), self.is_clock)
        if (steps < 0).any():
            raise RecordError(
                f"{self.label} goes backwards at line {lines[(steps < 0).argmax()]}. Sort the "
                "rows by time, keep one recording a file, and write no thousands separators."
            )
        samples = np.where(steps > self.longest_step, np.rint(steps / self.interval), 1)
        if not self.repeats:
            samples[steps == 0] = 0  # a row that was written twice
        lag = self._lag + np.cumsum(steps - samples * self.interval)
        elapsed = self._elapsed + np.cumsum(steps)
        self._lag, self._elapsed = lag[-1], elapsed[-1]
        jitter = _JITTER_SECONDS / SECONDS_IN[self.unit] if self.unit else 0
        uneven = ~(np.abs(lag) <= max(self.longest_step, jitter) + _DRIFT * elapsed)
        if uneven.any():
            raise RecordError(
                f"{self.label} is not evenly spaced near line {lines[uneven.argmax()]}. Resample "
                "the recording or, if only the times are wrong, remove them and pass --fs."
            )
        return np.minimum(samples, 1e12).astype(np.int64)
