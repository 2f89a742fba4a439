"""Every format that a file's content gives away. A reader is imported when its format is met.

WFDB records and ATM exports are not here: they are several files, which `Source` joins by name.
"""

from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from mi_dl.errors import RecordError
from mi_dl.records import signatures
from mi_dl.records.signatures import Head, starts_with, xml_root

_Result = TypeVar("_Result")


class Format(NamedTuple):
    """One way to keep a recording.

    Attributes:
        reader: 'module.function' in this package. It takes a path and ReadOptions and gives a
            Record or, if `holds_arrays`, takes a path and gives Variables.
        suffixes: tell what a file was meant to be when its content is past recognising.
        seeks: its reader takes a part of a recording without decoding the rest.
        isolated: its library can crash on a damaged file, and so runs in a second process.
        variant: the format to use instead, where only that library can tell.
        refusal: the remedy, for a format that is known but not read.
        is_recording: whether such a file, met in a folder, looks like a recording.
    """

    name: str
    recognises: Callable[[Head], object]
    suffixes: tuple[str, ...] = ()
    reader: str = ""
    holds_arrays: bool = False
    seeks: bool = False
    isolated: bool = False
    variant: Callable[[Path], "Format | None"] = lambda path: None
    refusal: str = ""
    is_recording: Callable[[Head], object] = lambda head: True

    def run(self, function: Callable[..., _Result], path: Path, *arguments: Any) -> _Result:
        """Call `function` in the process that this format is read in."""
        if not self.isolated:
            return function(path, *arguments)
        from mi_dl.records.formats import isolation

        return isolation.call(function, path, *arguments)

    @property
    def is_table(self) -> bool:
        return self.reader == _TABLE_READER

    def load(self) -> Callable[..., Any]:
        if self.refusal:
            raise RecordError(f"{self.name} cannot be read. {self.refusal}")
        module, _, function = self.reader.partition(".")
        return getattr(import_module(f"{__package__}.{module}"), function)


def _never(head: Head) -> bool:
    return False


def _table_of_samples(head: Head) -> bool:
    from mi_dl.records.formats.sample_table import may_hold_samples

    return may_hold_samples(head.path)


def _text_of_samples(head: Head) -> bool:
    from mi_dl.records.formats.sample_table import plainly_holds_samples

    return head.is_text and plainly_holds_samples(head.path)


def _markup_of_samples(head: Head) -> bool:
    from mi_dl.records.formats.waveform_signs import markup_has_waveform

    return markup_has_waveform(head)


def _anything_of_samples(head: Head) -> bool:
    if head.suffix in (".dat", ".ecg") or _text_of_samples(head):
        return True
    # A WFDB record's annotations hold the intervals between beats, which are smooth too.
    if head.path.with_suffix(".hea").exists():
        return False
    from mi_dl.records.formats.waveform_signs import bytes_have_waveform

    return bytes_have_waveform(head)


def _parquet_variant(path: Path) -> Format | None:
    from mi_dl.records.tables.parquet import has_lists

    by_rows = Format("Parquet", _never, reader="parquet_rows.read_rows", holds_arrays=True)
    return by_rows if has_lists(path) else None


def _parquet_holds_samples(path: Path) -> bool:
    return bool(_parquet_variant(path)) or _table_of_samples(Head(path))


def _parquet_of_samples(head: Head) -> bool:
    from mi_dl.records.formats import isolation

    with suppress(RecordError):
        return isolation.call(_parquet_holds_samples, head.path)
    return True


_CONVERT = "Export it as DICOM, HL7 aECG, SCP-ECG, WFDB, EDF or CSV."
_TABLE_READER = "sample_table.read_sample_table"
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls")

# The first that recognises a file reads it.
FORMATS = (
    Format(
        "DICOM",
        signatures.is_dicom,
        (".dcm", ".dicom"),
        "dicom.read_dicom",
        is_recording=signatures.may_be_dicom_ecg,
    ),
    Format("SCP-ECG", signatures.is_scp, (".scp",), "scp.read_scp"),
    Format("GE MUSE XML", xml_root("RestingECG"), reader="muse.read_muse"),
    Format("GE CardioSoft XML", xml_root("CardiologyXML"), reader="cardiosoft.read_cardiosoft"),
    Format("Philips XML", xml_root("restingecgdata"), reader="philips.read_philips"),
    Format("HL7 aECG", xml_root("AnnotatedECG"), reader="aecg.read_aecg"),
    Format("EDF", signatures.is_edf, (".edf", ".rec"), "edf.read_edf", seeks=True),
    Format(
        "NumPy", starts_with(b"\x93NUMPY"), (".npy",), "numpy_files.read_npy", holds_arrays=True
    ),
    Format(
        "NumPy archive", signatures.is_npz, (".npz",), "numpy_files.read_npz", holds_arrays=True
    ),
    Format(
        "MATLAB 7.3",
        signatures.is_matlab_7_3,
        (),
        "hdf5.read_matlab_7_3",
        holds_arrays=True,
        isolated=True,
    ),
    Format(
        "HDF5",
        signatures.is_hdf5,
        (".h5", ".hdf5", ".hdf"),
        "hdf5.read_hdf5",
        holds_arrays=True,
        isolated=True,
    ),
    Format("MATLAB", signatures.is_matlab, (".mat",), "matlab.read_matlab", holds_arrays=True),
    Format(
        "Parquet",
        signatures.is_parquet,
        (".parquet",),
        _TABLE_READER,
        isolated=True,
        variant=_parquet_variant,
        is_recording=_parquet_of_samples,
    ),
    Format(
        "a table",
        signatures.is_workbook,
        _TABLE_SUFFIXES,
        _TABLE_READER,
        is_recording=_table_of_samples,
    ),
    Format("BDF", starts_with(b"\xffBIOSEMI"), (".bdf",), refusal=_CONVERT),
    Format("ISHNE Holter data", starts_with(b"ISHNE1.0"), refusal=_CONVERT),
    Format("MFER", starts_with(b"@ MFR "), (".mwf",), refusal=_CONVERT),
    Format("Kardia ATC", starts_with(b"ALIVE\0"), (".atc",), refusal=_CONVERT),
    Format("GDF", starts_with(b"GDF 1.", b"GDF 2."), (".gdf",), refusal=_CONVERT),
    Format(
        "a recorder's own format",
        _never,
        (".acq", ".adicht", ".ekg", ".ishne", ".tdms", ".xdf"),
        refusal=_CONVERT,
    ),
    Format("GE Sapphire XML", xml_root("sapphire"), refusal=_CONVERT),
    Format("Schiller XML", xml_root(r"(?:.*\.)?(?:SemaEDI|SchillerEDI)"), refusal=_CONVERT),
    Format(
        "XML other than GE MUSE, GE CardioSoft, Philips and HL7 aECG",
        signatures.is_xml,
        (".xml",),
        refusal=_CONVERT,
        is_recording=lambda head: not head.content or _markup_of_samples(head),
    ),
    Format("JSON", signatures.is_json, refusal=_CONVERT, is_recording=_markup_of_samples),
    Format(
        "an HL7 v2 message", starts_with(b"MSH|"), refusal=_CONVERT, is_recording=_markup_of_samples
    ),
    Format(
        "a picture or PDF",
        starts_with(b"%PDF-", b"\x89PNG", b"\xff\xd8\xff", b"II*\0", b"MM\0*"),
        (".pdf", ".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif"),
        refusal="Export the samples, not a picture.",
        is_recording=_never,
    ),
    Format(
        "an OpenDocument file",
        lambda head: head.content[30:38] == b"mimetype" and head.content.startswith(b"PK"),
        (".ods",),
        refusal="Save it as .xlsx or CSV.",
        is_recording=_never,
    ),
    Format(
        "an archive",
        starts_with(b"\x1f\x8b\x08", b"BZh91AY", b"\xfd7zXZ", b"7z\xbc\xaf"),
        (".zip", ".gz", ".bz2", ".xz", ".7z", ".tar"),
        refusal="Unpack it first.",
        is_recording=_never,
    ),
    Format(
        "a pickle",
        _never,
        (".pkl", ".pickle"),
        refusal="Loading one can run code. Save the signal with numpy.save.",
        is_recording=_never,
    ),
)
# Text has no signature. The table reader also explains why other bytes cannot be read.
_ANYTHING_ELSE = Format("a table", _never, reader=_TABLE_READER, is_recording=_anything_of_samples)


def recognise(head: Head) -> Format | None:
    """The format whose signature the file bears."""
    return next((format for format in FORMATS if format.recognises(head)), None)


def _meant(head: Head) -> Format:
    return next((format for format in FORMATS if head.suffix in format.suffixes), _ANYTHING_ELSE)


def identify(path: Path) -> Format:
    head = Head(path)
    if not head.content:
        raise RecordError("the file is empty. Copy or export it again.")
    return recognise(head) or (_ANYTHING_ELSE if head.is_text else _meant(head))


def looks_like_recording(path: Path) -> bool:
    """True also for a recording that is damaged, or in a format that is refused."""
    try:
        head = Head(path)
    except OSError:
        suffix = path.suffix.lower()
        return suffix == ".dat" or any(suffix in f.suffixes for f in FORMATS if f.reader)
    if format := recognise(head):
        return bool(format.is_recording(head))
    meant = _meant(head)
    return bool(meant.is_recording(head) or (meant.refusal and _text_of_samples(head)))
