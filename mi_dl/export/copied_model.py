"""Write an exported or pretrained model to another folder."""

import hashlib
import json
from pathlib import Path

from google.protobuf.message import DecodeError

from mi_dl.errors import StorageError, UsageError
from mi_dl.export.folder_writer import model_folder_at
from mi_dl.export.network_graph import add_network_graph
from mi_dl.export.record_model import RecordInput, add_record_graph
from mi_dl.export.trial_rows import trial_rows
from mi_dl.graphs.files import made_portable
from mi_dl.inference.bundle import (
    DESCRIPTION,
    FILES,
    GRAPH,
    NETWORK_GRAPH,
    NETWORK_VECTOR,
    RECORD_GRAPH,
    Bundle,
)
from mi_dl.storage import write_bytes


def check_destination(out: Path, overwrite: bool, flag: str = "--overwrite") -> None:
    if out.is_file() or not {path.name for path in out.glob("*")} <= set(FILES):
        raise UsageError(f"{out}: holds something other than a model. Choose another folder.")
    if any(out.glob("*")) and not overwrite:
        raise UsageError(f"{out}: already holds a model. Add {flag}, or choose another folder.")


def _portable_files(model: Bundle, record: RecordInput | None) -> dict[str, bytes]:
    """The files that are not made anew, with graphs that older runtimes open too."""
    renewed = {NETWORK_GRAPH, NETWORK_VECTOR} | ({RECORD_GRAPH} if record else set())
    files = {name: content for name, content in model.files().items() if name not in renewed}
    for name in files.keys() & {GRAPH, RECORD_GRAPH}:
        try:
            files[name] = made_portable(files[name])
        except DecodeError as error:
            raise StorageError(
                f"{model.folder / name}: damaged. Delete it, and export with --fs to make it anew."
            ) from error
    document = json.loads(files[DESCRIPTION])
    for name in files.keys() & document["sha256"].keys():
        document["sha256"][name] = hashlib.sha256(files[name]).hexdigest()
    return files | {DESCRIPTION: (json.dumps(document, indent=1) + "\n").encode()}


def copy_model(model: Bundle, out: Path, overwrite: bool, record: RecordInput | None) -> None:
    check_destination(out, overwrite)
    model.check()
    if record:
        record.check_fits(model.description)
    files = _portable_files(model, record)
    with model_folder_at(out) as folder:
        for name, content in files.items():
            write_bytes(folder / name, content)
        copy = Bundle(folder, model.trust_code)
        add_network_graph(copy, trial_rows(copy), out)
        if record:
            add_record_graph(copy, record, out)
