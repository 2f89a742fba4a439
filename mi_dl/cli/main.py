"""The `mi-dl` command. A subcommand's module is imported only when it runs."""

import os
import sys
from collections.abc import Sequence

from mi_dl.cli.arguments import parse_arguments
from mi_dl.errors import MiDlError, UsageError, full_install_advice
from mi_dl.quick_import import import_quickly


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 when all went well, 1 when something was refused or failed, 2 for bad usage."""
    arguments = parse_arguments(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # file names need not be valid text
    try:
        command = getattr(import_quickly(f"mi_dl.cli.{arguments.module}"), arguments.command)
        status = command(arguments) or 0
        sys.stdout.flush()
    except MiDlError as error:
        print(f"mi-dl: {error}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    except ModuleNotFoundError as error:
        work = "this model" if arguments.command == "predict" else arguments.command
        if not (advice := full_install_advice(work, error)):
            raise
        print(f"mi-dl: {advice}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("mi-dl: interrupted.", file=sys.stderr)
        return 130
    except OSError as error:
        if not isinstance(error, BrokenPipeError):
            print(f"mi-dl: {error}. Check the path, its permissions and the disk.", file=sys.stderr)
        if error.filename is None:
            # Standard output itself may have failed; Python would trip over it again at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        return 1
    return status
