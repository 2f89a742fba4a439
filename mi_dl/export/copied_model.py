"""Write a model that is already exported, or shipped, to another folder."""

from pathlib import Path

from mi_dl.errors import UsageError
from mi_dl.export.record_model import RecordInput, add_record_graph
from mi_dl.inference.bundle import FILES, Bundle
from mi_dl.storage import atomic_folder, write_bytes


def check_destination(out: Path, overwrite: bool) -> None:
    if out.is_file() or not {path.name for path in out.glob("*")} <= set(FILES):
        raise UsageError(f"{out}: holds something other than a model. Choose another --out.")
    if any(out.glob("*")) and not overwrite:
        raise UsageError(f"{out}: already holds a model. Add --overwrite, or choose another --out.")


def export_model(model: Bundle, out: Path, overwrite: bool, record: RecordInput | None) -> None:
    check_destination(out, overwrite)
    model.check()
    if record:
        record.check_fits(model.description)
    with atomic_folder(out) as folder:
        for name, content in model.files().items():
            write_bytes(folder / name, content)
        if record:
            add_record_graph(Bundle(folder), record, out)
