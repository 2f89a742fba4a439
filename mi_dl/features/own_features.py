"""A user's functions of a beat as features, after those of at most one built-in set."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from mi_dl.dsp.beats import cut_beats
from mi_dl.errors import UsageError
from mi_dl.features.base import FeatureRows, FeatureSet
from mi_dl.features.preprocessing import Preprocessing, prepare
from mi_dl.import_paths import imported

_CONTRACT = (
    "It must take a beat of (leads, 651) in mV and the names of the leads, and return "
    "{name: number} with the same names for every beat. NaN leaves a beat out."
)
_TRIAL_SITES = (None, "AMI", "ILMI")
# Wide enough for another machine's arithmetic.
_RELATIVE_TOLERANCE = 1e-4


@dataclass(frozen=True)
class NoFeatures(FeatureSet):
    """Every beat and no column, for functions that are joined to no built-in set."""

    name: ClassVar[str] = "beats"

    def names(self, leads: Sequence[str]) -> list[str]:
        return []

    def extract(self, signal: np.ndarray, peaks: np.ndarray, leads: Sequence[str]) -> FeatureRows:
        return FeatureRows(np.empty((len(peaks), 0), np.float32), peaks)


def _trial_beats(leads: Sequence[str]) -> np.ndarray:
    from mi_dl.datasets.synthetic import simulate_record

    records = (simulate_record(site, 6, seed=1) for site in _TRIAL_SITES)
    beats = [prepare(record, Preprocessing(tuple(leads))).beats()[0] for record in records]
    return np.round(np.array(beats, np.float64), 4)


def _called(path: str, function: Any, beat: np.ndarray, leads: Sequence[str]) -> dict[str, float]:
    try:
        result = function(beat.astype(np.float32), tuple(leads))  # a copy, which it may change
    except Exception as error:  # the function is the user's and may raise anything
        raise UsageError(f"{path} failed with {error!r}. {_CONTRACT}") from error
    try:
        if isinstance(result, Mapping) and result and not any(map(np.ndim, result.values())):
            return {str(name): float(value) for name, value in result.items()}
    except (TypeError, ValueError):
        pass
    raise UsageError(f"{path} returned {repr(result)[:100]}. {_CONTRACT}")


@dataclass(frozen=True)
class OwnFeatures(FeatureSet):
    """The columns of `joined_to`, then those of each function, which is named by its import path.

    Nothing is imported until a name or a value is asked for.
    """

    joined_to: FeatureSet
    functions: tuple[str, ...]
    _names: dict[tuple[str, ...], list[str]] = field(
        default_factory=dict, compare=False, repr=False
    )

    @property
    def name(self) -> str:  # type: ignore[override]
        return " with ".join(self.parts)

    @property
    def parts(self) -> list[str]:
        """As `features.name` lists them."""
        built_in = [] if self.joined_to == NoFeatures() else [self.joined_to.name]
        return [*built_in, *self.functions]

    @property
    def built_in(self) -> FeatureSet:
        return self.joined_to

    @property
    def block(self) -> int:
        return self.joined_to.block

    def _described(self, beats: np.ndarray, leads: Sequence[str]) -> list[dict[str, float]]:
        rows: list[dict[str, float]] = [{} for _ in beats]
        taken = set(self.joined_to.names(leads))
        for path in self.functions:
            function = imported(path)
            if isinstance(function, type) or not callable(function):
                raise UsageError(f"{path} is not a function, so it was not called. {_CONTRACT}")
            for row, beat in zip(rows, beats, strict=True):
                own = _called(path, function, beat, leads)
                if twice := own.keys() & (row.keys() | taken):
                    raise UsageError(f"{path}: another feature is named {min(twice)}. Rename it.")
                row |= own
        return rows

    def own_names(self, leads: Sequence[str]) -> list[str]:
        if (key := tuple(leads)) not in self._names:
            self._names[key] = list(self._described(_trial_beats(leads)[:1], leads)[0])
        return self._names[key]

    def names(self, leads: Sequence[str]) -> list[str]:
        return [*self.joined_to.names(leads), *self.own_names(leads)]

    def columns(self, detects: bool, leads: Sequence[str]) -> list[int]:
        own = range(len(self.joined_to.names(leads)), len(self.names(leads)))
        return [*self.joined_to.columns(detects, leads), *own]

    def _values(self, beats: np.ndarray, leads: Sequence[str]) -> np.ndarray:
        names, rows = self.own_names(leads), self._described(beats, leads)
        for row in rows:
            if odd := row.keys() ^ set(names):
                raise UsageError(f"{self.name} gives {min(odd)} for some beats only. {_CONTRACT}")
        with np.errstate(over="ignore"):
            values = np.array([[row[name] for name in names] for row in rows], np.float32)
        return values.reshape(len(beats), len(names))

    def completed(self, rows: FeatureRows, beats: np.ndarray, leads: Sequence[str]) -> FeatureRows:
        """The built-in `rows` with the functions' values, of the `beats` at their peaks."""
        values = np.hstack([rows.values, self._values(beats, leads)])
        finite = np.isfinite(values).all(axis=1).reshape(-1, self.block)
        kept = finite.all(axis=1).repeat(self.block)
        return FeatureRows(values[kept], rows.peaks[kept])

    def extract(self, signal: np.ndarray, peaks: np.ndarray, leads: Sequence[str]) -> FeatureRows:
        rows = self.joined_to.extract(signal, peaks, leads)
        return self.completed(rows, cut_beats(signal, rows.peaks), leads)

    def test_vector(self, leads: Sequence[str]) -> dict[str, Any]:
        """Simulated beats and the functions' values, by which a later edit is noticed."""
        beats = _trial_beats(leads)
        values = self._values(beats, leads)
        if not np.isfinite(values).all():
            raise UsageError(
                f"{self.name} gives NaN for a clean, simulated beat, on which every export is "
                "checked. Return NaN only for a beat that cannot be measured."
            )
        vector = {
            "synthetic": True,
            "leads": list(leads),
            "names": self.own_names(leads),
            "beats": beats.tolist(),
            "values": values.tolist(),
        }
        if change := self.change_from(vector):
            raise UsageError(
                f"{self.name} gives other values when it is called again: {change}. A feature "
                "must depend on the beat alone."
            )
        return vector

    def change_from(self, vector: Mapping[str, Any]) -> str | None:
        """How the functions now differ from those that gave `vector`; None if they do not."""
        names, before = list(vector["names"]), np.array(vector["values"], np.float64)
        rows = self._described(np.array(vector["beats"]), vector["leads"])
        sizes = np.abs(before).max(axis=0)
        for row, expected in zip(rows, before, strict=True):
            if list(row) != names:
                return f"the names were {', '.join(names)}, and are now {', '.join(row)}"
            for name, old, size in zip(names, expected, sizes, strict=True):
                if not math.isclose(row[name], old, abs_tol=_RELATIVE_TOLERANCE * size + 1e-12):
                    return f"{name} of a test beat was {old:.6g}, and is now {row[name]:.6g}"
        self._names[tuple(vector["leads"])] = names
        return None
