"""Read the YAML of a config or a grid, as people and their editors write it."""

import re
from pathlib import Path
from typing import Any

import yaml

from mi_dl.errors import UsageError
from mi_dl.records.encoding import detect_encoding
from mi_dl.storage import check_version

_MAX_BYTES = 1 << 20


class StrictLoader(yaml.SafeLoader):
    """YAML would let the second of two equal keys win silently, and aliases expand without end."""

    def compose_node(self, parent: Any, index: Any) -> Any:
        if self.check_event(yaml.AliasEvent):
            mark = self.get_mark()
            raise yaml.MarkedYAMLError(problem="aliases are not supported", problem_mark=mark)
        return super().compose_node(parent, index)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                problem = f"'{key.value}' is given twice"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


def read_yaml(path: Path) -> Any:
    try:
        with path.open("rb") as stream:
            content = stream.read(_MAX_BYTES + 1)
        if len(content) > _MAX_BYTES:
            raise UsageError("too large for a config. Check that it is the right file.")
        text = content.decode(detect_encoding(content), "replace")
        text = text.replace("\N{NO-BREAK SPACE}", " ").rstrip("\x1a")
        return yaml.load(re.sub(r"[ \t]+(?=\r?$)", "", text, flags=re.M), StrictLoader)
    except OSError as error:
        raise UsageError(f"cannot read ({error.strerror}). Check the path.") from error
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        raise UsageError(
            f"line {line}: {error.problem}. Write `key: value`, indented with spaces."
        ) from error
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise UsageError(f"not a YAML config ({error}).") from error


def without_version(path: Path, document: dict[str, Any], supported: int) -> dict[str, Any]:
    """Refuse a `format_version` that is newer. A file that a user wrote may have none."""
    version = str(document.get("format_version", supported))
    check_version(path, int(version) if version.isdecimal() else None, supported)
    return {key: value for key, value in document.items() if key != "format_version"}
