"""From a file to a Record, and from a Record to leads that are fit for a verdict."""

from mi_dl.records.discovery import find_records, source_files
from mi_dl.records.leads import (
    FRANK_LEADS,
    STANDARD_LEADS,
    can_provide,
    canonical_lead,
    select_leads,
)
from mi_dl.records.quality import Inspection, inspect_signal
from mi_dl.records.reader import read_comments, read_record
from mi_dl.records.record import Record

__all__ = [
    "FRANK_LEADS",
    "STANDARD_LEADS",
    "Inspection",
    "Record",
    "can_provide",
    "canonical_lead",
    "find_records",
    "inspect_signal",
    "read_comments",
    "read_record",
    "select_leads",
    "source_files",
]
