"""How much is read at once. Readers check these before they allocate."""

from mi_dl.errors import RecordError

MIN_FS = 50.0
MAX_FS = 32_000.0
MAX_SECONDS = 2 * 3600
MAX_SAMPLES = 120_000_000  # over all leads; an hour of 15 leads at 2 kHz has 108 million
MAX_CHANNELS = 512
MAX_HEADER_BYTES = 1 << 20

WINDOW_ADVICE = "Select a time window with --start and --duration (seconds)."


def check_rate(fs: float) -> None:
    if not MIN_FS <= fs <= MAX_FS:
        raise RecordError(
            f"a sampling rate of {fs:g} Hz is outside the {MIN_FS:g} to {MAX_FS:g} Hz that can "
            "be used. Check the rate in the file, or --fs, which is in Hz."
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
