"""The hashes by which a model knows the records and patients that it was trained on."""

import hashlib
from collections.abc import Sequence

import numpy as np

from mi_dl.datasets.cohort import Cohort, Entry
from mi_dl.errors import RecordError


def _samples_digest(entry: Entry) -> str:
    """The same for a file and for an array that was read from it, whatever the leads' order."""
    try:
        record = entry.read()
    except RecordError:
        return f"unreadable {entry.name}"
    # In microvolts, cut where no step of a recorder lies, since float32 may round those either way.
    steps = np.floor(1e3 * np.nan_to_num(record.signal[np.argsort(record.leads)]) + 0.37)
    return hashlib.sha256(steps.astype("<i8").tobytes()).hexdigest()


def seen_by(cohort: Cohort) -> str:
    """Arrays have no files to go by."""
    return "samples" if cohort.kind == "arrays" else "files"


def identity_hashes(cohort: Cohort, digests: Sequence[str], by: str = "files") -> np.ndarray:
    """(entries, 2): of each record and of its patient.

    Only the public sets' patient names mean the same everywhere; elsewhere the record stands in.
    """
    if by == "samples":
        digests = [_samples_digest(entry) for entry in cohort.entries]
    texts = [
        text
        for entry, digest in zip(cohort.entries, digests, strict=True)
        for text in (digest, cohort.public_patient(entry) or digest)
    ]
    joined = b"".join(hashlib.sha256(text.encode()).digest()[:8] for text in texts)
    return np.frombuffer(joined, "<u8").reshape(-1, 2)


def seen_patients(
    cohort: Cohort, digests: Sequence[str], seen: np.ndarray, by: str = "files"
) -> set[str]:
    known = np.any(np.isin(identity_hashes(cohort, digests), seen), axis=1)
    if by == "samples":
        known |= np.any(np.isin(identity_hashes(cohort, digests, by), seen), axis=1)
    return {cohort.entries[index].patient for index in np.flatnonzero(known)}
