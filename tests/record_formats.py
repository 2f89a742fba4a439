"""Writers of one recording in every format and variant that `read_record` promises to read.

    for name, write in WRITERS.items():
        path, options = write(record, empty_folder)
        twin = read_record(path, **options)

`record` has the 12 standard leads in their usual order, perhaps X, Y and Z too, and lasts whole
seconds. Values are kept to within half a microvolt. The writers use no code of the package.
"""

import datetime
import itertools
import struct
from functools import partial

import machine_formats
import numpy as np

GAIN = 2000
WRITERS = {}


def counts_of(record, gain=GAIN):
    return np.rint(record.signal.astype(float) * gain).astype("<i2")


def header_text(record, name, file, storage="16", scale=f"{GAIN}/mV", labels=None, tail=""):
    counts = counts_of(record)
    lines = [f"{name} {len(counts)} {record.fs:g} {counts.shape[1]}{tail}"]
    for label, row in zip(labels or record.leads, counts, strict=True):
        lines.append(f"{file} {storage} {scale} 16 0 {row[0]} {row.sum(dtype='i2')} 0 {label}")
    return "\n".join(lines) + "\n"


def write_wfdb(record, folder, name="ecg", inner=None, suffix=".hea", encoding="utf-8", **header):
    inner = inner or name
    text = header_text(record, inner, f"{inner}.dat", **header)
    (folder / f"{name}.hea").write_text(text, encoding=encoding)
    (folder / f"{name}.dat").write_bytes(counts_of(record).T.tobytes())
    return folder / f"{name}{suffix}", {}


def write_wfdb_format(record, folder, fmt):
    import wfdb

    count = len(record.leads)
    wfdb.wrsamp(
        "ecg",
        record.fs,
        ["mV"] * count,
        list(record.leads),
        d_signal=counts_of(record).T.astype(int),
        fmt=[fmt] * count,
        adc_gain=[GAIN] * count,
        baseline=[0] * count,
        write_dir=str(folder),
    )
    return folder / "ecg.hea", {}


def write_segments(record, folder):
    length = record.signal.shape[1]
    cut = length // 3
    for name, part in (("part1", record.signal[:, :cut]), ("part2", record.signal[:, cut:])):
        write_wfdb(type(record)(part, record.leads, record.fs), folder, name)
    top = f"ecg/2 {len(record.leads)} {record.fs:g} {length}\npart1 {cut}\npart2 {length - cut}\n"
    (folder / "ecg.hea").write_text(top)
    return folder / "ecg.hea", {}


def level_4_matrix(counts):
    return struct.pack("<5i", 30, *counts.shape, 0, 4) + b"val\0" + counts.T.tobytes()


def write_challenge(record, folder, original=False, saved_again=False, suffix=".hea"):
    name, tail = ("A0001.mat", " 05-May-2020 09:49:17") if original else ("A0001", "")
    storage, scale = ("16+24", f"{GAIN}/mv") if original else ("16x1+24", f"{GAIN}.0(0)/mV")
    text = header_text(record, name, "A0001.mat", storage, scale, tail=tail)
    (folder / "A0001.hea").write_text(text + "#Age: 74\n#Sex: Male\n#Dx: 59118001\n")
    if saved_again:
        from scipy.io import savemat

        savemat(folder / "A0001.mat", {"val": counts_of(record)}, do_compression=True)
    else:
        (folder / "A0001.mat").write_bytes(level_4_matrix(counts_of(record)))
    return folder / f"A0001{suffix}", {}


def write_atm(record, folder, suffix=".mat"):
    counts = counts_of(record) + np.int16(100)
    lines = [
        "Source: record ptbdb/patient000/ecg",
        f"val has {len(counts)} rows (signals) and {counts.shape[1]} columns (samples/signal)",
        f"Sampling frequency: {record.fs:g} Hz  Sampling interval: {1 / record.fs} sec",
        "Row\tSignal\tGain\tBase\tUnits",
        *(f"{row}\t{lead.lower()}\t{GAIN}\t100\tmV" for row, lead in enumerate(record.leads, 1)),
    ]
    (folder / "ecgm.info").write_text("\n".join(lines) + "\n")
    (folder / "ecgm.mat").write_bytes(level_4_matrix(counts))
    return folder / f"ecgm{suffix}", {}


def write_workspace(record, folder, **options):
    from scipy.io import savemat

    variables = {"ecg": record.signal.T.astype(float), "Fs": record.fs, "units": "mV"}
    leads = np.array(record.leads, str if options.get("format") == "4" else object)
    savemat(folder / "ecg.mat", variables | {"leads": leads}, **options)
    return folder / "ecg.mat", {}


def write_edf(record, folder, plus=False, unit="mV", scale=1):
    from edfio import Edf, EdfAnnotation, EdfSignal

    signals = [
        EdfSignal(
            row.astype(float) * scale,
            record.fs,
            label=f"ECG {lead}" if plus else lead,
            physical_dimension=unit,
            physical_range=(-16.384 * scale, 16.3835 * scale),
        )
        for lead, row in zip(record.leads, record.signal, strict=True)
    ]
    if plus:
        seconds = round(record.signal.shape[1] / record.fs)
        breath = EdfSignal(np.sin(np.arange(25 * seconds) / 9), 25, label="Resp")
        oxygen = EdfSignal(97.0 + np.arange(seconds) % 2, 1, label="SpO2", physical_dimension="%")
        signals = [breath, *signals[::-1], oxygen]
    Edf(signals, annotations=[EdfAnnotation(1, None, "note")] if plus else None).write(
        folder / "ecg.edf"
    )
    return folder / "ecg.edf", {}


def write_npy(record, folder, arrange=np.asarray, units=None):
    np.save(folder / "ecg.npy", arrange(record.signal))
    return folder / "ecg.npy", {"fs": record.fs, "units": units, "leads": list(record.leads)}


def write_named_npy(record, folder):
    np.save(folder / "ecg.npy", np.rec.fromarrays(record.signal, names=record.leads))
    return folder / "ecg.npy", {"fs": record.fs}


def notes_of(record):
    return {"fs": record.fs, "leads": list(record.leads), "units": "mV", "age": 49, "sex": "F"}


def write_struct(record, folder, **options):
    from scipy.io import savemat

    notes = notes_of(record) | {"leads": np.array(record.leads, object)}
    savemat(folder / "ecg.mat", {"ECG": {"data": record.signal, "header": notes}}, **options)
    return folder / "ecg.mat", {}


def save_matlab_7_3(path, variables):
    """Dicts become structs, lists cell arrays, and tuples of dicts struct arrays."""
    import h5py

    def refer(value):
        return add(file.require_group("#refs#"), str(next(names)), value).ref

    def add(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, member in value.items():
                add(node, field, member)
        elif isinstance(value, tuple):
            node, kind = group.create_group(name), "struct"
            for field in value[0]:
                node[field] = np.array([[refer(one[field])] for one in value], h5py.ref_dtype)
        else:
            array, kind = np.atleast_2d(0 if isinstance(value, list) else value), "double"
            if isinstance(value, list):
                array, kind = np.array([list(map(refer, value))], h5py.ref_dtype), "cell"
            elif isinstance(value, str):
                array, kind = np.array([list(map(ord, value))], "u2"), "char"
            node = group.create_dataset(name, data=array.T)
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    names = itertools.count()
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            add(file, name, value)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write_matlab_7_3(record, folder):
    save_matlab_7_3(folder / "ecg.mat", {"ECG": {"data": record.signal, **notes_of(record)}})
    return folder / "ecg.mat", {}


def write_npz(record, folder, save=np.savez):
    time = np.arange(record.signal.shape[1]) / record.fs
    save(folder / "ecg.npz", samples=record.signal.T, time=time, **notes_of(record))
    return folder / "ecg.npz", {}


def write_hdf5(record, folder, layout):
    import h5py

    with h5py.File(folder / "ecg.h5", "w") as file:
        if layout == "attributes":
            dataset = file.create_dataset("visit/ecg", data=record.signal.T, compression="gzip")
            dataset.attrs.update(notes_of(record))
        elif layout == "datasets":
            file.update(notes_of(record) | {"leads": np.array(record.leads, "S")})
            file["tracing"] = record.signal
        elif layout == "fields":
            file["table"] = np.rec.fromarrays(record.signal, names=record.leads)
            file.attrs.update(notes_of(record))
        else:
            file.create_group("leads").update(zip(record.leads, record.signal, strict=True))
            file.attrs.update({k: v for k, v in notes_of(record).items() if k != "leads"})
    return folder / "ecg.h5", {}


def save_parquet(path, columns):
    """A column is an array, whose further axes become lists, or a list of texts."""
    from arro3.core import Array, DataType, Table, list_array
    from arro3.io import write_parquet

    def arrow(column):
        if isinstance(column, list):
            return Array(column, DataType.string())
        values = Array(np.ascontiguousarray(column).ravel())
        for size in column.shape[:0:-1]:
            values = list_array(Array(np.arange(0, len(values) + 1, size, "i4")), values)
        return values

    table = Table.from_pydict({name: arrow(column) for name, column in columns.items()})
    write_parquet(table, path, compression="snappy")


def write_parquet(record, folder):
    columns = {f"{lead} (mV)": row for lead, row in zip(record.leads, record.signal, strict=True)}
    time = np.arange(record.signal.shape[1]) / record.fs
    save_parquet(folder / "ecg.parquet", {"time (s)": time, **columns})
    return folder / "ecg.parquet", {}


def clock_time(seconds, start=datetime.datetime(2024, 3, 1, 23, 59, 58)):
    return start + datetime.timedelta(seconds=seconds)


# Name -> (heading, cell from the sample's index and its time in seconds).
EXTRA_COLUMNS = {
    "seconds": ("time (s)", lambda i, t: round(t, 6)),
    "bare seconds": ("Time", lambda i, t: round(t, 6)),
    "milliseconds": ("time_ms", lambda i, t: round(1000 * t, 3)),
    "epoch": ("timestamp", lambda i, t: round(1_700_000_000 + t, 6)),
    "clock": ("Clock", lambda i, t: f"{clock_time(t):%H:%M:%S.%f}"),
    "whole seconds": ("Clock", lambda i, t: f"{clock_time(t + 0.3):%H:%M:%S}"),
    "date": ("when", lambda i, t: f"{clock_time(t):%Y-%m-%d %H:%M:%S.%f}"),
    "time cells": ("Time", lambda i, t: clock_time(t).time()),
    "durations": ("Elapsed", lambda i, t: datetime.timedelta(seconds=t)),
    "index": ("", lambda i, t: i),
    "i": ("i", lambda i, t: i + 1),
    "patient": ("Patient ID", lambda i, t: "Müller"),
    "pulse": ("HR (bpm)", lambda i, t: 70 + i // 300 % 3),
    "event": ("event", lambda i, t: "cough" if i == 7 else ""),
}


def table_rows(record, before=("seconds",), after=(), label="{}", order=None, scale=1, digits=4):
    order = order or range(len(record.leads))
    spell = label.format if isinstance(label, str) else label
    before, after = ([EXTRA_COLUMNS[name] for name in names] for names in (before, after))
    rows = [
        [*(c[0] for c in before), *(spell(record.leads[i]) for i in order), *(c[0] for c in after)]
    ]
    values = (record.signal[list(order)].T.astype(float) * scale).round(digits)
    for i, sample in enumerate((values if digits else values.astype(int)).tolist()):
        t = i / record.fs
        rows.append([*(c[1](i, t) for c in before), *sample, *(c[1](i, t) for c in after)])
    return rows


def write_text(
    record,
    folder,
    name="ecg.csv",
    delimiter=",",
    decimal=".",
    quote="",
    encoding="utf-8",
    newline="\n",
    edit=lambda rows, record: rows,
    flags=(),
    **table,
):
    def text(cell):
        spelt = str(cell).replace(".", decimal) if isinstance(cell, float) else str(cell)
        return quote + spelt + quote

    rows = edit(table_rows(record, **table), record)
    content = "".join(delimiter.join(map(text, row)) + newline for row in rows)
    (folder / name).write_bytes(content.encode(encoding))
    known = {"fs": record.fs, "leads": list(record.leads), "units": "uV"}
    return folder / name, {flag: known[flag] for flag in flags}


def write_xlsx(record, folder, edit=lambda rows, record: rows, notes=False, **table):
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    if notes:
        book.create_sheet("Patient").append(["Name", "Müller"])
    sheet = book.create_sheet("ECG")
    for row in edit(table_rows(record, **table), record):
        sheet.append(row)
    book.save(folder / "ecg.xlsx")
    return folder / "ecg.xlsx", {}


def titled(rows, record):
    return [["Resting ECG, ward 3"], ["Age", 54], [], *rows]


def stated_in_titles(rows, record):
    return [[f"Sampling rate: {record.fs:g} Hz"], ["Units", "uV"], *rows]


def unit_row(unit):
    return lambda rows, record: [rows[0], ["s"] + [unit] * len(record.leads), *rows[1:]]


def spaced_out(rows, record):
    empty = [""] * len(rows[0])
    return [[], rows[0], empty, *rows[1:50], [], empty, *rows[50:], empty, empty, []]


def french(lead):
    return {"I": "DI", "II": "DII", "III": "DIII"}.get(lead, f"v{lead}" if lead in "XYZ" else lead)


def _register(kind, write, variants):
    WRITERS.update({f"{kind}: {name}": partial(write, **how) for name, how in variants.items()})


_register(
    "wfdb",
    write_wfdb,
    {
        "header": {},
        "no extension": {"suffix": ""},
        "dotted name": {"name": "ecg.v2", "suffix": ""},
        "signal file": {"suffix": ".dat"},
        "renamed": {"name": "visit 2", "inner": "s0010_re"},
        "no units": {"scale": str(GAIN)},
        "MV": {"scale": f"{GAIN}/MV"},
        "uv": {"scale": f"{GAIN / 1000}/uv"},
        "micro sign": {"scale": f"{GAIN / 1000}/µV", "encoding": "latin-1"},
        "V": {"scale": f"{GAIN * 1000}(0)/V"},
        "byte-order mark": {"encoding": "utf-8-sig"},
    },
)
_register("wfdb", write_wfdb_format, {f"format {fmt}": {"fmt": fmt} for fmt in ("24", "32")})
_register("wfdb", write_segments, {"segments": {}})
_register(
    "challenge",
    write_challenge,
    {
        "2021": {},
        "2020": {"original": True, "suffix": ".mat"},
        "saved again": {"saved_again": True, "suffix": ""},
    },
)
_register("atm", write_atm, {"mat": {}, "info": {"suffix": ".info"}})
_register(
    "mat",
    write_workspace,
    {"level 4": {"format": "4"}, "level 5": {}, "compressed": {"do_compression": True}},
)
_register("mat", write_struct, {"struct": {}})
_register("mat", write_matlab_7_3, {"7.3": {}})
_register("npz", write_npz, {"plain": {}, "compressed": {"save": np.savez_compressed}})
_register(
    "hdf5",
    write_hdf5,
    {name: {"layout": name} for name in ("attributes", "datasets", "fields", "a dataset a lead")},
)
_register("parquet", write_parquet, {"columns": {}})
WRITERS.update({f"machine: {name}": write for name, write in machine_formats.WRITERS.items()})
_register("edf", write_edf, {"plain": {}, "plus": {"plus": True, "unit": "uV", "scale": 1000}})
_register(
    "npy",
    write_npy,
    {
        "leads by time": {},
        "time by leads": {"arrange": lambda signal: signal.T.astype(">f8", order="C")},
        "volts": {"arrange": lambda signal: signal / 1000},
        "microvolts": {
            "arrange": lambda signal: np.rint(signal * 1000).astype("i2"),
            "units": "uV",
        },
    },
)
_register("npy", write_named_npy, {"named fields": {}})
_register(
    "text",
    write_text,
    {
        "csv": {},
        "byte-order mark": {"encoding": "utf-8-sig", "before": (), "flags": ["fs"]},
        "utf-16 tsv": {
            "name": "ecg.tsv",
            "delimiter": "\t",
            "encoding": "utf-16",
            "newline": "\r\n",
        },
        "utf-16 without a mark": {"encoding": "utf-16-be"},
        "cp1252": {"encoding": "cp1252", "label": "{} [µV]", "scale": 1000, "after": ["patient"]},
        "cp850": {"encoding": "cp850", "label": "{} (µV)", "scale": 1000, "digits": 0},
        "old mac": {"encoding": "mac-roman", "newline": "\r", "label": "{}/µV", "scale": 1000},
        "semicolons": {"delimiter": ";", "decimal": ","},
        "quoted decimal commas": {"decimal": ",", "quote": '"'},
        "single quotes": {"label": "'{}'"},
        "spaces": {"name": "ecg.txt", "delimiter": "  ", "label": "Lead {}", "before": ["date"]},
        "spaces and commas": {"name": "ecg.txt", "delimiter": " ", "decimal": ","},
        "titles": {"edit": titled},
        "rate in a title": {"edit": stated_in_titles, "before": (), "scale": 1000, "digits": 0},
        "row of units": {"edit": unit_row("V"), "scale": 0.001, "digits": 7},
        "empty rows": {"edit": spaced_out, "before": (), "flags": ["fs"]},
        "footer": {"edit": lambda rows, record: [*rows, ["Rows", len(rows)], ["End"]]},
        "page breaks": {"edit": lambda rows, record: [*rows[:60], rows[0], *rows[60:]]},
        "index": {"before": ["index"], "flags": ["fs"]},
        "index named i": {"before": ["i", "seconds"]},
        "row names of R": {
            "before": ["index", "seconds"],
            "edit": lambda rows, record: [rows[0][1:], *rows[1:]],
        },
        "unrelated columns": {"before": ["patient", "seconds"], "after": ["pulse", "event"]},
        **{
            name: {"before": [name]}
            for name in ("bare seconds", "milliseconds", "epoch", "clock", "whole seconds", "date")
        },
        "lower case": {"label": str.lower},
        "prefixed": {"label": "ECG {}"},
        "french": {"label": french},
        "shuffled": {"order": [7, 3, 11, 0, 5, 9, 2, 6, 1, 10, 4, 8]},
        "eight leads": {"order": [0, 1, 6, 7, 8, 9, 10, 11]},
        "III and aVR": {"order": [2, 3, 6, 7, 8, 9, 10, 11]},
        "unnamed": {"edit": lambda rows, record: rows[1:], "before": (), "flags": ["fs", "leads"]},
        "unnamed with times": {"edit": lambda rows, record: rows[1:], "flags": ["leads"]},
        "numbered by pandas": {
            "before": ["index"],
            "edit": lambda rows, record: [["", *range(len(record.leads))], *rows[1:]],
            "flags": ["fs", "leads"],
        },
        "channel numbers": {"label": lambda lead: f"ch{sum(map(ord, lead))}", "flags": ["leads"]},
        "whole microvolts": {"scale": 1000, "digits": 0, "flags": ["units"]},
        "leads in rows": {"edit": lambda rows, record: zip(*rows, strict=True)},
    },
)
_register(
    "xlsx",
    write_xlsx,
    {
        "plain": {},
        "titles and time cells": {"edit": titled, "before": ["time cells"], "after": ["event"]},
        "second sheet": {"notes": True, "before": ["durations"], "label": "{} (mV)"},
    },
)
