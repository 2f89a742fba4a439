"""XML that may come from anywhere: no entity is expanded, and nothing else is loaded."""

import base64
import math
import re
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, TreeBuilder

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser

from mi_dl.errors import RecordError
from mi_dl.records import limits
from mi_dl.records.encoding import detect_encoding
from mi_dl.records.formats.traces import damaged

_LONGEST_NAMESPACE = 500


class _Builder(TreeBuilder):
    """Leaves out namespaces, which writers of one format do not agree on."""

    def start(self, tag: str, attributes: dict[str, str], /) -> Element:
        bare = {name.rpartition("}")[2]: value for name, value in attributes.items()}
        return super().start(tag.rpartition("}")[2], bare)

    def end(self, tag: str, /) -> Element:
        return super().end(tag.rpartition("}")[2])

    def start_ns(self, prefix: str, uri: str) -> None:
        if len(uri) > _LONGEST_NAMESPACE:  # the parser repeats it in every name
            raise damaged("XML", "a namespace is too long")


def read_xml(path: Path) -> Element:
    limits.check_file_size(path, limits.MAX_XML_BYTES, "XML")
    content = path.read_bytes()
    if content.count(b"<") + content.count(b'="') + content.count(b"='") > limits.MAX_XML_NODES:
        raise RecordError(
            f"more than the limit of {limits.MAX_XML_NODES:,} XML tags and attributes. Export a "
            "shorter part."
        )
    parser = DefusedXMLParser(target=_Builder())
    parser.parser.specified_attributes = True  # a DOCTYPE's defaults could multiply like entities
    try:
        # Only ASCII is needed from it, so a wrongly declared encoding is no reason to refuse.
        parser.feed(content.decode(detect_encoding(content), "replace").strip("\0\x1a \t\r\n"))
        return parser.close()
    except DefusedXmlException:
        raise RecordError(
            "the XML declares entities, which are never expanded. Remove the declarations, or "
            "export it again."
        ) from None
    except ParseError as error:
        line = getattr(error, "position", ("?",))[0]
        raise damaged("XML", f"not well formed, or an unknown entity, at line {line}") from None


def text_of(parent: Element, path: str) -> str:
    return (parent.findtext(path) or "").strip()


def attribute_of(parent: Element, path: str, name: str) -> str:
    element = parent.find(path)
    return "" if element is None else element.get(name, "").strip()


def number(text: str | None, field: str, default: float | None = None) -> float:
    """`field` names the number in the message."""
    if not (text or "").strip() and default is not None:
        return default
    try:
        value = float((text or "").replace(",", "."))  # MUSE follows the machine's locale
    except ValueError:
        value = math.nan
    if not abs(value) < 1e12:
        raise damaged("XML", f"{field} is missing or no number")
    return value


def number_in(parent: Element, path: str, default: float | None = None) -> float:
    return number(parent.findtext(path), path, default)


def listed_counts(text: str | None) -> np.ndarray:
    """Whole numbers between spaces or commas."""
    try:
        words = re.finditer(r"[^\s,]+", text or "")
        return np.fromiter((int(word[0]) for word in words), np.int32)
    except (ValueError, OverflowError):
        raise damaged("XML", "a sample is no whole number") from None


def base64_bytes(text: str | None) -> bytes:
    try:
        return base64.b64decode((text or "").encode().translate(None, b" \t\r\n"), validate=True)
    except ValueError:
        raise damaged("XML", "the samples are not valid Base64") from None
