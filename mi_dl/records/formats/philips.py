"""Philips Sierra XML, versions 1.03 and 1.04."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from mi_dl.errors import RecordError
from mi_dl.records import limits
from mi_dl.records.demographics import Person, age_on, parse_age, parse_day, parse_sex
from mi_dl.records.formats.philips_xli import decode_xli, restore_limb_leads
from mi_dl.records.formats.traces import Trace, Waveforms, assemble, damaged, unsupported
from mi_dl.records.formats.xml_document import (
    attribute_of,
    base64_bytes,
    listed_counts,
    number,
    read_xml,
    text_of,
)
from mi_dl.records.lead_spelling import canonical_lead
from mi_dl.records.leads import STANDARD_LEADS
from mi_dl.records.read_options import ReadOptions
from mi_dl.records.record import Record

_NAME = "Philips XML"
_SIGNAL = "dataacquisition/signalcharacteristics"


def read_philips(path: Path, options: ReadOptions) -> Record:
    root = read_xml(path)
    version = text_of(root, "documentinfo/documentversion")
    if not re.fullmatch(r"1\.0[34](\.\d\d)?", version):
        shown = version if re.fullmatch(r"\d\.\d\d(\.\d\d)?", version) else "unknown"
        raise unsupported(f"{_NAME} of version {shown}, not 1.03 or 1.04,")
    waveforms = root.find("waveforms/parsedwaveforms")
    if waveforms is None:
        raise RecordError("this Philips export has no waveforms. Export it with them included.")

    def stated(attribute: str, *fields: str) -> str:
        """1.04 describes the waveforms beside them; 1.03 only says how they were acquired."""
        acquired = (text_of(root, f"{_SIGNAL}/{field}") for field in fields or [attribute])
        return waveforms.get(attribute) or next(filter(None, acquired), "")

    bits = waveforms.get("nbitspersample") or stated("bitspersample")
    if bits not in ("", "16") or stated("signalsigned").lower() == "false":
        raise unsupported(f"{_NAME} with samples other than signed 16-bit numbers")
    limits.check_rate(fs := number(stated("samplespersecond", "samplingrate"), "the rate"))
    scale = number(stated("resolution", "resolution", "signalresolution"), "the resolution")
    origin = -scale * number(stated("signaloffset"), "signaloffset", 0)
    length = round(number(waveforms.get("durationperchannel"), "durationperchannel") * fs / 1000)
    labels = _labels(root, waveforms)
    if not 0 < len(labels) * length <= limits.MAX_PACKED_SAMPLES:
        raise RecordError(
            f"it states {len(labels) * length:,} samples, and the limit for {_NAME} is "
            f"{limits.MAX_PACKED_SAMPLES:,}. Export a shorter part."
        )
    leads = _leads(waveforms, labels, length)
    traces = [Trace(label, counts, scale, "uV", origin, stated=length) for label, counts in leads]
    return assemble(Waveforms(traces, fs), options, _person(root))


def _labels(root: Element, waveforms: Element) -> list[str]:
    if labels := waveforms.get("leadlabels", "").split():
        if number(waveforms.get("numberofleads"), "numberofleads", len(labels)) > len(labels):
            raise damaged(_NAME, "a lead has no label")
        return labels[: int(number(waveforms.get("numberofleads"), "numberofleads", len(labels)))]
    if text_of(root, f"{_SIGNAL}/acquisitiontype") not in ("STD-12", "10-WIRE"):
        raise unsupported(f"{_NAME} with unlabelled leads other than the standard 12")
    return list(STANDARD_LEADS)


def _leads(waveforms: Element, labels: list[str], length: int) -> list[tuple[str, np.ndarray]]:
    encoding = waveforms.get("dataencoding", "").lower()
    method = (waveforms.get("compression") or waveforms.get("compressmethod") or "").lower()
    is_flagged = waveforms.get("compressflag", "").lower()
    is_standard = tuple(map(canonical_lead, labels[:6])) == STANDARD_LEADS[:6]
    if is_flagged == "false" or (method in ("", "none", "uncompressed") and is_flagged != "true"):
        rows = _uncompressed(waveforms, encoding, len(labels), length)
        leads = list(zip(labels, rows, strict=True))
        if is_standard and np.std(rows[2]) < 0.1 * np.std(rows[1] - rows[0]):
            del leads[2:6]  # only what XLI leaves of them; I and II give them anyway
        return leads
    if (method, encoding) != ("xli", "base64"):
        raise unsupported(f"{_NAME} with a compression other than XLI in Base64")
    if not is_standard:
        raise unsupported(f"XLI-compressed {_NAME} that does not start with the six limb leads")
    rows = decode_xli(base64_bytes(waveforms.text), len(labels))
    restore_limb_leads(rows)
    return list(zip(labels, rows, strict=True))


def _uncompressed(waveforms: Element, encoding: str, count: int, length: int) -> np.ndarray:
    if encoding == "base64":
        content = base64_bytes(waveforms.text)
        counts = np.frombuffer(content, "<i2", len(content) // 2).astype(np.int32)
    elif encoding == "plain":
        counts = listed_counts(waveforms.text)
    else:
        raise unsupported(f"{_NAME} with an encoding other than Base64 and Plain")
    # One lead follows the other, so only the stated length tells where each ends.
    if len(counts) != count * length:
        raise damaged(_NAME, "the leads do not have the stated number of samples")
    return counts.reshape(count, length)


def _person(root: Element) -> Person:
    def stated(field: str) -> str:
        return text_of(root, f"patient/generalpatientdata/{field}")

    # The attribute 'defaultage' is what the machine assumes, not what is known.
    units = ("years", "months", "weeks", "days", "hours")
    age = next(filter(None, (parse_age(f"{stated(f'age/{u}')} {u}") for u in units)), None)
    recorded = parse_day(attribute_of(root, "dataacquisition", "date"))
    born = parse_day(stated("age/dateofbirth"))
    return Person(age or age_on(recorded, born), parse_sex(stated("sex")))
