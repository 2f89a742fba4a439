"""Writers of what ECG machines export, as in record_formats.py.

The patient is a woman of 49 called NAME. NaN at the ends of a lead is written as a later start or
an earlier end, where the format can say so. `beats` is a record of the median beats.
"""

import base64
import binascii
import struct
import zlib
from functools import partial

import numpy as np

NAME = "Zzyzx"
MICROVOLTS = 0.5
CODES = {"I": 1, "II": 2, "III": 61, "aVR": 62, "aVL": 63, "aVF": 64, "X": 16, "Y": 17, "Z": 18}
CODES |= {f"V{n}": 2 + n for n in range(1, 7)} | {"V4R": 12, "CM5": 20, "Nehb A": 71}


def stretches(record):
    """Each lead's name, its first sample that is not NaN, and its counts from there to its last."""
    for lead, row in zip(record.leads, record.signal, strict=True):
        present = np.flatnonzero(~np.isnan(row))
        counts = np.rint(row[present[0] : present[-1] + 1].astype(float) * 1000 / MICROVOLTS)
        yield lead, int(present[0]), counts.astype(int)


def medians(beats):
    return [("I", 0, np.arange(9))] if beats is None else list(stretches(beats))


def tags(**fields):
    return "".join(f"<{name}>{value}</{name}>" for name, value in fields.items())


def saved(folder, text, encoding="utf-8"):
    (folder / "ecg.xml").write_bytes(text.encode(encoding))
    return folder / "ecg.xml", {}


def write_muse(record, folder, offset="LeadTimeOffset", baseline=0, beats=None):
    def lead_data(lead, first, counts):
        content = (counts + baseline).astype("<i2").tobytes()
        return tags(
            LeadSampleCountTotal=len(counts),
            LeadAmplitudeUnitsPerBit=MICROVOLTS,
            LeadAmplitudeUnits="MICROVOLTS",
            LeadID=lead,
            **{offset: first * 1000 / record.fs if offset == "LeadTimeOffset" else first},
            FirstSampleBaseline=baseline,
            LeadSampleSize=2,
            LeadOff="FALSE",
            LeadDataCRC32=zlib.crc32(content),
            WaveFormData=base64.encodebytes(content).decode(),
        )

    def waveform(kind, leads):
        head = tags(WaveformType=kind, SampleBase=f"{record.fs / 10:g}", SampleExponent=1)
        return tags(Waveform=head + "".join(tags(LeadData=lead_data(*lead)) for lead in leads))

    body = tags(
        PatientDemographics=tags(PatientLastName=NAME, DateofBirth="05-08-1953", Gender="FEMALE"),
        TestDemographics=tags(SiteName="H\xf4pital", AcquisitionDate="11-22-2002"),
    )
    body += waveform("Median", medians(beats)) + waveform("Rhythm", stretches(record))
    prolog = '<?xml version="1.0" encoding="ISO-8859-1"?><!DOCTYPE RestingECG SYSTEM "restecg.dtd">'
    return saved(folder, prolog + tags(RestingECG=body), "latin-1")


def write_cardiosoft(record, folder, beats=None):
    def block(leads):
        return (
            f'<SampleRate units="Hz">{record.fs:g}</SampleRate>'
            f'<Resolution units="uVperLsb">{MICROVOLTS}</Resolution>'
            + tags(ChannelSampleCountTotal=len(leads[0][2]))
            + "".join(
                f'<WaveformData lead="{lead}">{",".join(map(str, counts))}</WaveformData>'
                for lead, _, counts in leads
            )
        )

    body = tags(
        PatientInfo=tags(Name=NAME, Gender="FEMALE") + '<Age units="YEARS">49</Age>',
        RestingECGMeasurements=tags(MedianSamples=block(medians(beats))),
        StripData=block(list(stretches(record))),
    )
    return saved(folder, '<?xml version="1.0" encoding="ISO8859-1" ?>' + tags(CardiologyXML=body))


def packed_bits(bits):
    bits += "0" * (-len(bits) % 8)
    return int(bits, 2).to_bytes(len(bits) // 8, "big")


def xli_block(counts):
    bends = -np.diff(counts, 2)
    words = np.concatenate([counts[:2], bends[1:] + 64, [64]]).astype(">i2")
    known = {bytes([byte]): byte for byte in range(256)}
    codes, run = [], b""
    for byte in words.tobytes()[::2] + words.tobytes()[1::2]:
        longer = run + bytes([byte])
        if longer not in known:
            codes.append(known[run])
            if len(known) < 1023:
                known[longer] = len(known)
            longer = longer[-1:]
        run = longer
    content = packed_bits("".join(f"{code:010b}" for code in [*codes, known[run], 1023]))
    return struct.pack("<Ihh", len(content), 1, bends[0]) + content


def write_philips(record, folder, version="1.04", coding="XLI", residuals=False):
    rows = np.array([counts for _, _, counts in stretches(record)][:12])
    if coding == "XLI" or residuals:
        i, ii, iii, avr, avl, avf = rows[:6].copy()
        rows[2:6] = ii - i - iii, -avr - (i + ii) // 2, (i - iii) // 2 - avl, (ii + iii) // 2 - avf
    content = b"".join(map(xli_block, rows)) if coding == "XLI" else rows.astype("<i2").tobytes()
    text = base64.b64encode(content).decode()
    if coding == "Plain":
        text = " ".join(map(str, rows.ravel()))
    stated = {
        "dataencoding": "Plain" if coding == "Plain" else "Base64",
        "durationperchannel": round(1000 * rows.shape[1] / record.fs),
    }
    acquired = tags(samplingrate=f"{record.fs:.0f}", acquisitiontype="STD-12")
    if version == "1.03":
        stated |= {"compressflag": coding == "XLI", "compressmethod": "XLI"}
        acquired += tags(signalresolution=MICROVOLTS, numberchannelsallocated=12)
    else:
        stated |= {"leadlabels": " ".join(record.leads[:12]), "numberofleads": 12}
        stated |= {"resolution": MICROVOLTS} | ({"compression": "XLI"} if coding == "XLI" else {})
        acquired += tags(resolution=5)
    age = tags(years=49) if version == "1.03" else tags(dateofbirth="1953-05-08")
    attributes = " ".join(f'{name}="{value}"' for name, value in stated.items())
    return saved(
        folder,
        '<restingecgdata xmlns="urn:philips">'
        + tags(documentinfo=tags(documenttype="PhilipsECG", documentversion=version))
        + f'<dataacquisition date="2002-11-22">{tags(signalcharacteristics=acquired)}'
        + "</dataacquisition>"
        + tags(patient=tags(generalpatientdata=tags(name=NAME, age=age, sex="Female")))
        + tags(waveforms=f"<parsedwaveforms {attributes}>{text}</parsedwaveforms>")
        + "</restingecgdata>",
        "utf-8" if version == "1.03" else "utf-16",
    )


def by_start(record):
    groups = {}
    for lead, first, counts in stretches(record):
        groups.setdefault((first, len(counts)), []).append((lead, counts))
    return [(first, leads) for (first, _), leads in groups.items()]


def write_aecg(record, folder, relative=False, beats=None):
    def sequence(code, value):
        return tags(component=tags(sequence=f'<code code="{code}"/>{tags(value=value)}'))

    def sequence_set(first, leads):
        seconds = first / record.fs
        step = f'<increment value="{1000 / record.fs}" unit="ms"/>'
        # The recording runs over a full minute.
        head = f"2002112209{10 + (59 + seconds) // 60:02.0f}{(59 + seconds) % 60:06.3f}"
        text = sequence("TIME_ABSOLUTE", f'<head value="{head}"/>{step}')
        if relative:
            text = sequence("TIME_RELATIVE", f'<head value="{seconds}" unit="s"/>{step}')
        for lead, counts in leads:
            scale = f'<origin value="-0.05" unit="mV"/><scale value="{MICROVOLTS}" unit="uV"/>'
            digits = tags(digits=" ".join(map(str, counts + 100)))
            text += sequence(f"MDC_ECG_LEAD_{lead.upper()}", scale + digits)
        return tags(component=tags(sequenceSet=text))

    beat = '<code code="REPRESENTATIVE_BEAT"/>'
    beat += sequence_set(0, [(lead, counts) for lead, _, counts in medians(beats)])
    series = '<code code="RHYTHM"/>' + "".join(sequence_set(*group) for group in by_start(record))
    person = f'{tags(name=NAME)}<administrativeGenderCode code="F"/><birthTime value="19530508"/>'
    body = tags(
        effectiveTime='<center value="20021122091100"/>',
        componentOf=tags(subjectDemographicPerson=person),
        component=tags(series=series + tags(derivation=tags(derivedSeries=beat))),
    )
    return saved(folder, f'<!-- <a> --><AnnotatedECG xmlns="urn:hl7-org:v3">{body}</AnnotatedECG>')


def write_dicom(
    record,
    folder,
    syntax="1.2.840.10008.1.2.1",
    unsigned=False,
    preamble=True,
    edit=None,
    beats=None,
):
    import pydicom

    def item(**elements):
        dataset = pydicom.Dataset()
        dataset.update(elements)
        return dataset

    def group(first, leads, label="RHYTHM", originality="ORIGINAL"):
        shift = 32768 if unsigned else 0
        channels = [
            item(
                ChannelSourceSequence=[
                    item(CodeValue=f"{'2:' if unsigned else '5.6.3-9-'}{CODES[lead]}")
                ],
                ChannelSensitivity=2 * MICROVOLTS,
                ChannelSensitivityCorrectionFactor=0.5,
                ChannelSensitivityUnitsSequence=[item(CodeValue="uV")],
                ChannelBaseline=-shift * MICROVOLTS,
            )
            for lead, _ in leads
        ]
        dtype = (">" if syntax.endswith(".2.2") else "<") + ("u2" if unsigned else "i2")
        samples = (np.array([counts for _, counts in leads]).T + shift).astype(dtype)
        waveform = item(
            MultiplexGroupTimeOffset=1000 * first / record.fs,
            MultiplexGroupLabel=label,
            WaveformOriginality=originality,
            NumberOfWaveformChannels=len(leads),
            NumberOfWaveformSamples=len(samples),
            SamplingFrequency=record.fs,
            ChannelDefinitionSequence=channels,
            WaveformBitsAllocated=16,
            WaveformSampleInterpretation="US" if unsigned else "SS",
        )
        waveform.add_new("WaveformData", "OW", samples.tobytes())
        return waveform

    beat = group(
        0, [(lead, counts) for lead, _, counts in medians(beats)], "MEDIAN BEAT", "DERIVED"
    )
    dataset = item(
        SOPClassUID="1.2.840.10008.5.1.4.1.1.9.1.1",
        SOPInstanceUID="1.2.3",
        ContentDate="20021122",
        PatientName=NAME,
        PatientBirthDate="19530508",
        PatientSex="F",
        WaveformSequence=[beat, *(group(*leads) for leads in by_start(record))],
    )
    if edit:
        edit(dataset)
    if preamble:
        dataset.file_meta = pydicom.FileMetaDataset(item(TransferSyntaxUID=syntax))
        pydicom.dcmwrite(folder / "ecg.dcm", dataset, enforce_file_format=True)
    else:
        pydicom.dcmwrite(folder / "ecg.dcm", dataset, implicit_vr=True, little_endian=True)
    return folder / "ecg.dcm", {}


def sealed(body):
    """An SCP-ECG record: its checksum and size, then `body`."""
    content = struct.pack("<I", len(body) + 6) + body
    return struct.pack("<H", binascii.crc_hqx(content, 0xFFFF)) + content


def default_code(value):
    if abs(value) <= 8:
        return "1" * abs(value) + ("0" if value == 0 else "00" if value > 0 else "01")
    if -128 <= value < 128:
        return f"1111111110{value % 256:08b}"
    return f"1111111111{value % 65536:016b}"


# Two tables. In the first, 0 is zero, 10 opens six bits and 110 changes to the second; there, 0
# changes back and 1 opens 16 bits.
OWN_TABLES = struct.pack(
    "<H" + "H" + "BBBhI" * 3 + "H" + "BBBhI" * 2,
    *(2, 3, 1, 1, 1, 0, 0b0, 2, 8, 1, 0, 0b01, 3, 3, 0, 2, 0b011),
    *(2, 1, 1, 0, 1, 0b0, 1, 17, 1, 0, 0b1),
)


def own_code(value):
    if -32 <= value < 32:
        return f"10{value % 64:06b}" if value else "0"
    return f"1101{value % 65536:016b}0"


def write_scp(
    record,
    folder,
    code=None,
    order=0,
    flags=0,
    bimodal=0,
    version=20,
    beats=None,
    stated=None,
    size=lambda size: size % 65536,
):
    """`stated` is a length to announce, and `size` makes the field for a lead's bytes."""

    def section(number, body):
        body += bytes(len(body) % 2)
        mark = b"" if number else b"SCPECG"
        content = struct.pack("<HIBB6s", number, 16 + len(body), version, version, mark) + body
        return struct.pack("<H", binascii.crc_hqx(content, 0xFFFF)) + content

    def encoded(counts):
        values = np.concatenate([counts[:order], np.diff(counts, order)])
        if code:
            return packed_bits("".join(map(code, values.tolist())))
        return values.astype("<i2").tobytes()

    fields = {0: NAME.encode() + b"\0", 5: struct.pack("<HBB", 1953, 5, 8), 8: b"\2"}
    fields |= {25: struct.pack("<HBB", 2002, 11, 22), 255: b""}
    leads = list(stretches(record))
    if beats is not None:  # both sections have the same leads
        in_strip = {lead[0]: lead for lead in leads}
        leads = [in_strip.get(lead, (lead, 0, np.arange(0))) for lead in beats.leads]

    def waveforms(leads):
        streams = [encoded(counts) if len(counts) else b"" for _, _, counts in leads]
        scales = round(1000 * MICROVOLTS), round(1e6 / record.fs)
        sizes = (size(len(stream)) for stream in streams)
        return struct.pack(f"<HHBB{len(leads)}H", *scales, order, bimodal, *sizes) + b"".join(
            streams
        )

    bodies = {
        1: b"".join(struct.pack("<BH", tag, len(value)) + value for tag, value in fields.items()),
        2: {default_code: struct.pack("<H", 19_999), own_code: OWN_TABLES}.get(code),
        3: bytes([len(leads), flags])
        + b"".join(
            struct.pack("<IIB", at + 1, at + (stated or len(x)), CODES[lead])
            for lead, at, x in leads
        ),
        6: waveforms(leads),
    }
    if beats is not None:
        bodies[4] = struct.pack("<HHH", round(1000 * beats.signal.shape[1] / beats.fs), 0, 0)
        bodies[5] = waveforms(medians(beats))
    pointers, content = struct.pack("<HII", 0, 136, 7), b""
    for number in range(1, 12):
        part = section(number, bodies[number]) if bodies.get(number) else b""
        pointers += struct.pack("<HII", number, len(part), 143 + len(content) if part else 0)
        content += part
    (folder / "ecg.scp").write_bytes(sealed(section(0, pointers) + content))
    return folder / "ecg.scp", {}


WRITERS = {
    "dicom": write_dicom,
    "dicom implicit unsigned": partial(write_dicom, syntax="1.2.840.10008.1.2", unsigned=True),
    "dicom big-endian": partial(write_dicom, syntax="1.2.840.10008.1.2.2"),
    "dicom without preamble": partial(write_dicom, preamble=False),
    "muse": partial(write_muse, baseline=40),
    "cardiosoft": write_cardiosoft,
    "philips 1.03": partial(write_philips, version="1.03"),
    "philips 1.03 plain": partial(write_philips, version="1.03", coding="Plain"),
    "philips 1.04": write_philips,
    "philips 1.04 uncompressed": partial(write_philips, coding="Base64"),
    "aecg": write_aecg,
    "scp": write_scp,
    "scp huffman": partial(write_scp, code=default_code, order=2),
    "scp own tables": partial(write_scp, code=own_code, order=1),
}
