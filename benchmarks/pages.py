"""Put tables into a page of docs/, between `<!-- NAME -->` and `<!-- end -->`."""

import re
import sys
from pathlib import Path

from mi_dl.cli.printing import markdown_table
from mi_dl.storage import write_text

DOCS = Path(__file__).parent.parent / "docs"


def figure(metrics, name, interval=False, digits=3):
    if metrics[name] is None:
        return "-"
    bounds = metrics["intervals"].get(name) if interval else None
    return f"{metrics[name]:.{digits}f}" + (f" ({bounds[0]:.3f}-{bounds[1]:.3f})" if bounds else "")


def table_text(header, rows):
    return markdown_table(header, [list(map(str, row)) for row in rows])


def put_table(page, name, header, rows):
    table, path = table_text(header, rows), DOCS / page
    text, found = re.subn(
        rf"(<!-- {name} -->\n).*?(<!-- end -->)",
        lambda match: f"{match[1]}{table}\n{match[2]}",
        path.read_text(),
        count=1,
        flags=re.S,
    )
    if not found:
        sys.exit(f"{path} has no place for the table '{name}'")
    write_text(path, text)
    print(table, end="\n\n")
