"""How much is read at once. Readers check these before they allocate."""

from pathlib import Path

from mi_dl.errors import RecordError

MIN_FS = 50.0
MAX_FS = 32_000.0
MAX_SECONDS = 2 * 3600
MAX_SECONDS_IN_PIECES = 62 * 24 * 3600
MAX_SAMPLES = 120_000_000  # over all leads; an hour of 15 leads at 2 kHz has 108 million
MAX_CHANNELS = 512
MAX_TITLE_ROWS = 200
MAX_HEADER_BYTES = 1 << 20
# The exports of machines are loaded whole.
MAX_XML_BYTES = 1 << 27
MAX_XML_NODES = 2_000_000
MAX_BINARY_BYTES = 1 << 29
MAX_PACKED_SAMPLES = 10_000_000  # in Huffman codes or XLI, which are decoded one by one
# Samples pack to a tenth at best; something large that packs a hundredfold is padding.
MAX_PACKING = 100
MAX_ARCHIVE_BYTES = 1 << 33
MAX_STACK = 1_000_000
MAX_VARIABLES = 1_000_000
MAX_NESTING = 8

WINDOW_ADVICE = (
    "Select a time window with --start and --duration (seconds), or predict with --window."
)


def check_rate(fs: float) -> None:
    if not MIN_FS <= fs <= MAX_FS:
        raise RecordError(
            f"a sampling rate of {fs:g} Hz is outside the {MIN_FS:g} to {MAX_FS:g} Hz that can "
            "be used. Check the rate in the file, or --fs, which is in Hz."
        )


def check_file_size(path: Path, limit: int, format_name: str) -> None:
    if path.stat().st_size > limit:
        raise RecordError(
            f"larger than the limit for {format_name}, which is {limit >> 20} MiB. Export a "
            "shorter part, or convert it to WFDB or EDF and use --start and --duration."
        )


def too_many_variables() -> RecordError:
    return RecordError(
        f"more than the limit of {MAX_VARIABLES:,} arrays, fields and cells. Save the ECGs in "
        "several files."
    )


def longest_record(leads: int, fs: float) -> int:
    """The most samples a lead may have."""
    return min(round(MAX_SECONDS * fs), MAX_SAMPLES // leads)


def check_size(leads: int, length: int, fs: float) -> None:
    if length > (longest := longest_record(leads, fs)):
        raise RecordError(
            f"longer than the limit, which is {longest / fs:,.0f} s for {leads} leads at "
            f"{fs:g} Hz. {WINDOW_ADVICE}"
        )
