"""What the system may raise while a recording is read, turned into errors that a user can mend."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from mi_dl.errors import RecordError
from mi_dl.records.limits import WINDOW_ADVICE

# The name to install a library by, where that is not the name it is imported by.
_PACKAGES = {"arro3": "arro3-io"}


@contextmanager
def explained() -> Iterator[None]:
    try:
        # Values too large for float32 become gaps, which the quality checks report.
        with np.errstate(all="ignore"):
            yield
    except OSError as error:
        name = Path(error.filename).name if error.filename else "the file"
        raise RecordError(
            f"cannot read {name} ({error.strerror or error}). Check that the file is there and "
            "that you may read it."
        ) from error
    except ModuleNotFoundError as error:
        library = (error.name or "").partition(".")[0]
        package = _PACKAGES.get(library, library)
        raise RecordError(
            f"reading this format needs {package}. Install it: pip install {package}"
        ) from error
    except MemoryError as error:
        raise RecordError(f"too large for the free memory. {WINDOW_ADVICE}") from error
