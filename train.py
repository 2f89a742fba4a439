"""The same as `mi-dl train`."""

import sys

from mi_dl.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
