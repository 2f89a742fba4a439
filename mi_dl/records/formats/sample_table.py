"""Recordings in tables, as people save them."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice, zip_longest
from pathlib import Path

import numpy as np

from mi_dl.errors import RecordError
from mi_dl.records import limits
from mi_dl.records.formats.scaled_beats import PROBED_BEATS, may_be_one_beat, refuse_scaled_beats
from mi_dl.records.lead_spelling import canonical_lead
from mi_dl.records.read_options import ReadOptions
from mi_dl.records.record import Record
from mi_dl.records.tables.cells import parse_column, parse_value
from mi_dl.records.tables.table import Row, Table, open_tables
from mi_dl.records.tables.table_layout import (
    TOP_ROWS,
    TableLayout,
    count_leads,
    filled_width,
    find_layout,
)
from mi_dl.records.tables.titles import stated_lead, title_text

_BLOCK_CELLS = 400_000
_FOOTER_ROWS = 8
_MOST_REMARKS = 3
# How far a table is looked into for samples: so far that too many titles get their refusal.
_PROBED_ROWS = 1000
_FEWEST_ROWS = 200
# Up to this many empty rows are spacing. More are samples that are missing.
_SPACER_ROWS = 3
# A table with more columns than this has its leads in rows.
_MAX_COLUMNS = 256
_MAX_TRANSPOSED_CELLS = 10_000_000

# Their positions in the recording, and their (leads, samples) values.
_Samples = tuple[np.ndarray, np.ndarray]


def read_sample_table(path: Path, options: ReadOptions) -> Record:
    (record,) = read_table_pieces(path, options)
    return record


def read_table_pieces(path: Path, options: ReadOptions) -> Iterator[Record]:
    """One piece, unless `options` has a cursor. A table cannot be entered, so it is parsed once."""
    with open_tables(path, canonical_lead) as tables:
        table = tables[0] if len(tables) == 1 else _sheet_with_samples(tables)
        blocks = _blocks(table.rows())
        head = next(blocks, [])
        _check_for_beats(head, options.fs)
        if not _is_transposed(head):
            yield from _read(table, head, blocks, options)
            return
        try:
            yield from _read(table, _transpose(chain([head], blocks)), iter(()), options)
        except RecordError as error:
            raise RecordError(
                f"with one lead a row, and columns counted as lines: {error}"
            ) from None


def may_hold_samples(path: Path) -> bool:
    """False for notes and tables of metadata. A file that cannot be opened may be a recording."""
    with suppress(RecordError, OSError, ImportError), open_tables(path, canonical_lead) as tables:
        return path.stat().st_size == 0 or any(_likeness(table) for table in tables)
    return True


def plainly_holds_samples(path: Path) -> bool:
    """For text whose extension says nothing: a list of record numbers is not enough."""
    with suppress(RecordError, OSError), open_tables(path, canonical_lead) as (table,):
        rows = [cells for _, cells in next(_blocks(islice(table.rows(), _PROBED_ROWS)), [])]
        if len(rows) < _FEWEST_ROWS and not _is_transposed(list(enumerate(rows))):
            return False
        return _likeness(table) > (filled_width(rows[-1]) < 3)
    return False


def _likeness(table: Table) -> int:
    """2 for a table with lead names, 1 for one that is all but numbers, else 0."""
    rows = [cells for _, cells in next(_blocks(islice(table.rows(), _PROBED_ROWS)), [])]
    if _is_transposed(list(enumerate(rows))):
        long = (row for row in rows if len(row) > _MAX_COLUMNS)
        rows = [list(column) for column in islice(zip_longest(*long, fillvalue=""), _PROBED_ROWS)]
    body = rows[len(rows) // 2 :: 1 + len(rows) // 250]
    rows = rows[:TOP_ROWS]
    columns = [set(column) for column in zip_longest(*body, fillvalue="")]
    texts = [sum(parse_value(cell) is None for cell in column) for column in columns]
    numeric = [i for i, text in enumerate(texts) if text <= 1 < len(columns[i]) - text]
    if any(canonical_lead(row[i]) for row in rows for i in numeric if i < len(row)):
        return 2
    only_names = any(2 * count_leads(row) > len(row) > 2 for row in rows)
    if stated_lead(map(title_text, rows)) and numeric == [0]:
        return 2
    return int(only_names or (bool(numeric) and len(body) >= 10 and max(texts) <= 3))


def _sheet_with_samples(sheets: list[Table]) -> Table:
    scores = [_likeness(sheet) for sheet in sheets]
    best = [sheet for sheet, score in zip(sheets, scores, strict=True) if score == max(scores) > 0]
    if len(best) != 1:
        # By number, as sheets are often named after patients.
        names = ", ".join(str(sheets.index(sheet) + 1) for sheet in best or sheets)
        raise RecordError(
            f"{'each' if best else 'none'} of the sheets {names} holds samples. Save one "
            "recording a workbook."
        )
    return best[0]


def _blocks(rows: Iterator[Row]) -> Iterator[list[Row]]:
    """Group rows so that the last group holds the whole footer."""
    block: list[Row] = []
    cells = 0
    for row in rows:
        block.append(row)
        cells += len(row[1])
        if cells > _BLOCK_CELLS and (len(block) > 2 * _FOOTER_ROWS or len(row[1]) > _MAX_COLUMNS):
            held = _FOOTER_ROWS if len(block) > 2 * _FOOTER_ROWS else 0
            yield block[: len(block) - held]
            block, cells = block[len(block) - held :], 0
    if block:
        yield block


def _check_for_beats(head: list[Row], fs: float | None) -> None:
    # The later half is free of titles and names.
    rows = [cells for _, cells in head[len(head) // 2 :][:PROBED_BEATS]]
    width = max(map(len, rows), default=0)
    if width == 1 and may_be_one_beat(len(head), fs):  # one beat, saved as a column
        rows, width = [[cells[0] for _, cells in head]], len(head)
    if may_be_one_beat(width, fs):
        padded = (cells + [""] * (width - len(cells)) for cells in rows)
        refuse_scaled_beats(np.array([parse_column(cells)[0] for cells in padded]))


def _is_transposed(head: list[Row]) -> bool:
    return any(filled_width(cells) > _MAX_COLUMNS for _, cells in head[:TOP_ROWS])


def _transpose(blocks: Iterator[list[Row]]) -> list[Row]:
    rows: list[list[str]] = []
    for block in blocks:
        rows += [cells for _, cells in block if len(cells) > _MAX_COLUMNS]
        if len(rows) > _MAX_COLUMNS or sum(map(len, rows)) > _MAX_TRANSPOSED_CELLS:
            raise RecordError(
                f"more than {_MAX_COLUMNS} rows or {_MAX_TRANSPOSED_CELLS:,} cells. Save one "
                "recording with one sample a line, and select a window with --start and --duration."
            )
    if len(set(map(len, rows))) > 1:
        raise RecordError("the rows differ in length, so one is cut short. Export the table again.")
    return list(enumerate(map(list, zip(*rows, strict=True)), 1))


def _read(
    table: Table, head: list[Row], rest: Iterator[list[Row]], options: ReadOptions
) -> Iterator[Record]:
    layout = find_layout(head, table.aligned, options)
    leads, fs, cursor = len(layout.columns), layout.fs, options.cursor
    first, stop = options.bounds(fs)
    longest = limits.longest_record(leads, fs)
    unbounded = not cursor and (stop is None or stop - first > longest)
    if unbounded and table.has_more_lines(first + longest + TOP_ROWS):
        limits.check_size(leads, longest + 1, fs)

    kept: list[_Samples] = []
    length = 0

    def assemble() -> Record:
        begin, end = options.window(leads, length, fs)
        signal = np.full((leads, end - begin), np.nan, np.float32)
        for _ in range(len(kept)):
            positions, values = kept.pop(0)
            inside = positions < end
            signal[:, positions[inside] - begin] = values[:, inside]
            if not inside.all():
                kept.append((positions[~inside], values[:, ~inside]))
        _check_separators(signal, list(layout.columns))
        return options.record(signal, list(layout.columns), layout.units, fs, layout.person)

    for positions, values in _samples(table, head, rest, layout, options):
        length = int(positions[-1]) + 1
        asked = min(length, stop or length)
        inside = (positions >= first) & (positions < asked)
        kept.append((positions[inside], values[:, inside]))
        if not cursor:
            limits.check_size(leads, asked - first, fs)
        if stop is not None and length > stop:
            break
        while cursor and asked - first - cursor.done > cursor.piece_length(leads, fs):
            yield cursor.advance(options.name, assemble)
    yield from cursor.pieces(options.name, assemble) if cursor else [assemble()]


def _samples(
    table: Table,
    head: list[Row],
    rest: Iterator[list[Row]],
    layout: TableLayout,
    options: ReadOptions,
) -> Iterator[_Samples]:
    position, last_line = -1, head[layout.first_row][0] - 1
    block: list[Row] | None = head[layout.first_row :]
    remarks: list[int] = []
    while block:
        following = next(rest, None)
        lines, times, values, notes = _parse(block, layout, table.aligned, not following, remarks)
        del remarks[_MOST_REMARKS:]
        # They are not quoted: footers hold names.
        warnings = (f"Line {line} is no sample and is left out." for line in remarks)
        options.warnings += [warning for warning in warnings if warning not in options.warnings]
        if len(lines):
            if layout.time:
                steps = layout.time.advance(times, lines)
            else:
                steps = np.diff(lines, prepend=last_line)
                steps -= np.diff(np.searchsorted(notes, lines), prepend=0)
                steps[steps <= _SPACER_ROWS + 1] = 1
            positions = position + np.cumsum(steps)
            position = int(positions[-1])
            yield positions, values
        last_line, block = block[-1][0], following


def _parse(
    block: list[Row], layout: TableLayout, aligned: bool, is_last: bool, remarks: list[int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the lines, times and (leads, rows) values of the samples, and the other lines.

    The lines of remarks and footers are added to `remarks`.
    """
    lines = np.array([line for line, _ in block])
    rows = [cells for _, cells in block]
    widths = np.array(list(map(len, rows)))
    columns = list(islice(zip_longest([""] * layout.widest, *rows, fillvalue=""), layout.widest))
    parsed = [parse_column(columns[index][1:]) for index in layout.columns.values()]
    values = np.array([numbers for numbers, _ in parsed], np.float32)
    text = np.array([is_text for _, is_text in parsed])
    times = np.zeros(len(rows))
    if layout.time:
        times = parse_column(columns[layout.time.index][1:], clock=True)[0]

    misfit = np.zeros(len(rows), bool)
    if not aligned:
        misfit = widths < min(layout.narrowest, max(layout.columns.values()) + 2)
        for row in np.flatnonzero(widths > layout.widest).tolist():
            misfit[row] = filled_width(rows[row]) > layout.widest
    irregular = misfit | text.any(axis=0) | ~np.isfinite(times)
    keep = ~irregular
    for row in np.flatnonzero(irregular).tolist():
        cells, is_empty = rows[row], bool(np.isnan(values[:, row]).all())
        if cells == layout.heading:
            continue  # repeated at a page break
        if count_leads(cells) > 1:
            raise RecordError(f"line {lines[row]} starts another table. Keep one recording a file.")
        if is_empty and layout.time and np.isfinite(times[row]):
            keep[row] = True  # a time with a remark such as 'lead off' is a gap
        elif is_empty or cells[0].startswith("# ") or (is_last and row >= len(rows) - _FOOTER_ROWS):
            remarks.append(int(lines[row]))
        else:
            raise _misread(lines[row], cells, layout, misfit[row], text[:, row])
    return lines[keep], times[keep], values[:, keep], lines[~keep]


def _misread(
    line: int, cells: list[str], layout: TableLayout, misfit: bool, text: np.ndarray
) -> RecordError:
    if misfit:
        return RecordError(
            f"line {line} has {filled_width(cells)} cells where the others have "
            f"{layout.narrowest}, so its values cannot be matched to leads. Correct or remove it."
        )
    if text.any():
        lead, index = list(layout.columns.items())[text.argmax()]
        is_typo = re.fullmatch(r"[-+]?\d{0,3}[.,]\S{1,6}|#\S{1,8}", cells[index].strip())
        shown = repr(cells[index]) if is_typo else "text"
        return RecordError(
            f"line {line} has {shown} for lead {lead}, which is no number. Correct "
            "it, or leave the cell empty to mark a gap."
        )
    return RecordError(f"line {line} has samples but no valid time. Correct or remove it.")


def _check_separators(signal: np.ndarray, leads: list[str]) -> None:
    """Refuse 998, 999, 1.002: whole numbers whose thousands separator was read as decimal."""
    for lead, row in zip(leads, signal, strict=True):
        sizes = np.abs(row)
        fractions = sizes[sizes > np.floor(sizes)]
        if len(fractions) and 1 <= fractions.min() <= fractions.max() < 66 and (sizes > 200).any():
            raise RecordError(
                f"lead {lead} has {fractions[0]:.3f} among whole numbers in the hundreds, which "
                "looks like a thousands separator. Save the numbers without one."
            )
