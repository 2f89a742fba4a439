"""What a rule gives: a finding that may or may not hold."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from mi_dl.quality.findings import Finding, Kind, Notice, Rejection


class Check(NamedTuple):
    """`holds` is one truth or a mask of leads, and `others` a mask too.

    Of `numbers` that are given by lead, the finding takes the largest among its leads.
    """

    kind: Kind
    holds: Any
    numbers: Mapping[str, Any] = {}
    others: np.ndarray | None = None


Checks = Iterator[Check]


def judge(checks: Iterable[Check], rows: Sequence[str] = ()) -> list[Finding]:
    """The notices that hold, of leads named by `rows`. Any other finding raises Rejection."""
    found: list[Finding] = []
    for kind, holds, numbers, others in checks:
        if not (np.count_nonzero(holds) if type(holds) is np.ndarray else holds):
            continue
        leads = tuple(compress(rows, holds)) if np.ndim(holds) else ()
        named = () if others is None else tuple(compress(rows, others))
        own = {k: np.max(v[holds] if np.ndim(v) else v).item() for k, v in numbers.items()}
        if not isinstance(kind, Notice):
            raise Rejection(Finding(kind, leads, own, named, tuple(found)))
        found.append(Finding(kind, leads, own, named))
    return found
