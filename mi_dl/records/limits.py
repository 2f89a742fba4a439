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


def check_size(leads: int, length: int, fs: float) -> None:
    if length > MAX_SECONDS * fs or leads * length > MAX_SAMPLES:
        raise RecordError(
            f"{leads} leads of {length / fs:,.0f} s at {fs:g} Hz are past the limit of "
            f"{MAX_SECONDS:,} s and {MAX_SAMPLES:,} samples in all. {WINDOW_ADVICE}"
        )
