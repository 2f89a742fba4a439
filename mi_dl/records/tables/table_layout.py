"""Where a table keeps its titles, names, units, times and samples."""

import math
from collections import Counter
from collections.abc import Set
from dataclasses import dataclass

import numpy as np

from mi_dl.errors import RecordError
from mi_dl.records.demographics import Person
from mi_dl.records.lead_spelling import canonical_lead
from mi_dl.records.limits import MAX_TITLE_ROWS
from mi_dl.records.read_options import ReadOptions, lead_names
from mi_dl.records.tables.cells import parse_clock, parse_column, parse_value
from mi_dl.records.tables.table import Row
from mi_dl.records.tables.time_column import (
    TimeColumn,
    differences,
    infer_unit,
    names_time,
    time_unit,
)
from mi_dl.records.tables.titles import (
    RATE_COLUMN,
    is_statement,
    is_title,
    stated_lead,
    stated_person,
    stated_rates,
    stated_units,
    states_lead,
    title_text,
    watch_rate,
)
from mi_dl.records.units import canonical_unit, split_unit

# The titles, then a row each of names and units, then the first samples.
TOP_ROWS = MAX_TITLE_ROWS + 3


@dataclass(frozen=True)
class TableLayout:
    """`first_row` counts the rows that are not empty; `columns` maps leads to cell indices."""

    first_row: int
    heading: list[str]
    columns: dict[str, int]
    units: list[str]
    fs: float
    time: TimeColumn | None
    # The cells that a row of samples has at least, and the most it may have.
    narrowest: int
    widest: int
    person: Person


def count_leads(cells: list[str]) -> int:
    return sum(bool(canonical_lead(cell)) for cell in cells)


def filled_width(cells: list[str]) -> int:
    return next((len(cells) - back for back, c in enumerate(reversed(cells)) if c.strip()), 0)


def find_layout(head: list[Row], aligned: bool, options: ReadOptions) -> TableLayout:
    """Work out the layout from the first rows of a table."""
    rows = [cells for _, cells in head]
    sample = rows[len(rows) // 2 :: 1 + len(rows) // 200]
    numeric = _numeric_columns(sample)
    first_row = _first_samples(rows, numeric, len(numeric) // 2 + 1)
    if first_row is None:
        # As on paper, each lead may cover only its own stretch.
        numeric = _numeric_columns(rows[:: 1 + len(rows) // 400], rarest=1 / 16)
        first_row = _first_samples(rows, numeric, 1)
    if first_row is None:
        raise RecordError(
            f"no rows of samples begin after up to {MAX_TITLE_ROWS} rows of titles. Keep one row "
            "of lead names, then one row of numbers a sample."
        )
    width = Counter(map(filled_width, sample)).most_common(1)[0][0]
    first_row, heading_row = _find_heading(rows, numeric, first_row, width)
    values = {index: _column(rows[first_row:], index) for index in numeric}

    heading = [] if heading_row is None else rows[heading_row]
    others = [row for index, row in enumerate(rows[:first_row]) if index != heading_row]
    unit_row = next((row for row in reversed(others) if _is_unit_row(row)), [])
    shift = 0
    length = Counter(map(len, sample)).most_common(1)[0][0]
    # With names and values out of step, every lead would get its neighbour's samples.
    if (
        count_leads(heading)
        and not aligned
        and (len(heading) < width or count_leads(heading[length:]))
    ):
        # R writes no name above its row numbers.
        shift = int(len(heading) + 1 == width and 0 in values and _counts_rows(values[0]))
        if not shift:
            raise RecordError(
                f"line {head[heading_row or 0][0]} names {len(heading)} columns but the rows have "
                f"{width}. Name every column; with decimal commas, part the columns by semicolons."
            )
    filled = max(width, len(heading) + shift, numeric[-1] + 1)
    size = max(filled, length)
    labels = _padded([""] * shift + [cell.strip().lstrip("#% ") for cell in heading], size)
    units = _padded([""] * shift + [cell.strip("#% '()[]") for cell in unit_row], size)
    for index, label in enumerate(labels):
        units[index] = _settle_unit(label, units[index])

    times = _time_columns(sample, values, labels, units)
    time = next(iter(times), None)
    titles = list(map(title_text, others))
    rates = stated_rates(titles)
    rates += [float(v[0]) for i, v in values.items() if len(v) and RATE_COLUMN.fullmatch(labels[i])]
    if not (time or rates or options.fs) and (rate := watch_rate(titles)):
        rates = [rate]
        options.warnings.append(
            f"The only title in hertz, {rate:g} Hz, is taken for the rate. Confirm with --fs."
        )
    if not (time or rates or options.fs) and (timed := next(filter(names_time, labels), None)):
        raise RecordError(
            f"no sampling rate follows from column {timed!r}, which holds no rising numbers or "
            "clock times. Pass the rate with --fs (Hz)."
        )
    fs = _settle_rate(time, rates, options)

    candidates = _candidates(labels, filled, values.keys(), {t.index for t in times}, options)
    if len(candidates) == 1 and not canonical_lead(labels[candidates[0]]):
        labels[candidates[0]] = stated_lead(titles) or labels[candidates[0]]
    found = options.columns([labels[i] for i in candidates], [units[i] for i in candidates])
    columns = {lead: candidates[place] for lead, place in found.items()}
    if clash := [lead for lead, i in columns.items() if any(time.index == i for time in times)]:
        raise RecordError(
            f"the column taken for lead {clash[0]} holds times or sample numbers. Correct its "
            "name or --leads."
        )
    common = _common_unit(titles, unit_row)
    lead_units = [units[i] if canonical_unit(units[i]) else common for i in columns.values()]
    widest = max(filled, max(columns.values()) + 1)
    person = stated_person(rows[:first_row], dict(zip(labels, rows[first_row], strict=False)))
    return TableLayout(first_row, heading, columns, lead_units, fs, time, width, widest, person)


def _candidates(
    labels: list[str], filled: int, numeric: Set[int], timed: Set[int], options: ReadOptions
) -> list[int]:
    """The columns that may be leads. Those from `filled` on are empty.

    An empty last column is a lead if --leads counts it, and else a delimiter that ends each row.
    """
    untimed = [i for i in range(len(labels)) if i not in timed]
    likely = [i for i in untimed if i in numeric or canonical_lead(labels[i])]
    if options.leads is None:
        return likely
    given = lead_names(options.leads)
    names_times = any(given[i] for i in timed if i < len(given))
    if filled <= len(given) <= len(labels) and not names_times:
        return list(range(len(given)))
    # Some columns hold samples only early on.
    if not any(map(canonical_lead, labels)) and filled - len(timed) <= len(given) <= len(untimed):
        return untimed[: len(given)]
    return list(range(filled)) if len(given) == filled else likely


def _padded(cells: list[str], size: int) -> list[str]:
    return (cells + [""] * size)[:size]


def _has_value(cell: str) -> bool:
    value = parse_value(cell)
    return value is not None and not math.isnan(value)


def _numeric_columns(sample: list[list[str]], rarest: float = 1 / 4) -> list[int]:
    counts = Counter(i for row in sample for i, cell in enumerate(row) if _has_value(cell))
    if not counts:
        raise RecordError("the table holds no samples. Check that it is the right file.")
    most = max(counts.values())
    return sorted(index for index, count in counts.items() if count >= rarest * most)


def _first_samples(rows: list[list[str]], numeric: list[int], fewest: int) -> int | None:
    """The first of three rows in a run that have numbers in `fewest` of the numeric columns."""

    def holds_samples(row: list[str]) -> bool:
        cells = [row[index] for index in numeric if index < len(row) and row[index].strip()]
        texts = sum(parse_value(cell) is None for cell in cells)
        is_plain = 2 * fewest > len(numeric) or 2 * texts < len(cells)
        return len(cells) - texts >= fewest and is_plain and not count_leads(cells)

    def numbers_the_columns(row: list[str]) -> bool:  # as pandas does for want of names
        cells = [cell.strip() for cell in row if cell.strip()]
        numberings = ([str(start + i) for i in range(len(cells))] for start in (0, 1))
        return len(cells) > 2 and cells in numberings

    def starts_samples(index: int) -> bool:
        run = rows[index : index + 3]
        return all(map(holds_samples, run)) and not numbers_the_columns(run[0])

    return next(filter(starts_samples, range(min(len(rows), TOP_ROWS))), None)


def _find_heading(
    rows: list[list[str]], numeric: list[int], first: int, width: int
) -> tuple[int, int | None]:
    """The first row of samples and the row of names, if there is one."""
    above = [index for index in range(first - 1, -1, -1) if not is_title(rows[index], width)]
    if numeric == [0]:
        above = [index for index in above if not is_statement(rows[index])]
    if 0 in numeric:  # a watch's 'Lead,Lead I' does not name two columns
        above = [index for index in above if not states_lead(rows[index])]
    best = max(above, key=lambda index: count_leads(rows[index]), default=None)
    # A stray 'X' in a title does not outweigh a row with a name for every column.
    wide = (i for i in above if filled_width(rows[i]) > numeric[-1] and not _is_unit_row(rows[i]))
    heading = next(wide, None)
    if best is not None and count_leads(rows[best]) > (heading not in (None, best)):
        heading = best
    if heading is not None:  # rows that open with a gap are samples too
        while first - 1 > heading and all(
            parse_value(cell) is not None for i, cell in enumerate(rows[first - 1]) if i in numeric
        ):
            first -= 1
    return first, heading


def _column(rows: list[list[str]], index: int) -> np.ndarray:
    values = parse_column([row[index] for row in rows if index < len(row)], clock=True)[0]
    return values[np.isfinite(values)]


def _counts_rows(values: np.ndarray) -> bool:
    return len(values) > 2 and bool(np.mean(np.diff(values) == 1) > 0.95)


def _is_unit_row(row: list[str]) -> bool:
    cells = [cell.strip("#% '()[]") for cell in row if cell.strip()]
    units = sum(bool(canonical_unit(c)) or c.lower() in ("adu", "counts", "lsb") for c in cells)
    if len(cells) == 2 and not (time_unit(cells[0]) or canonical_unit(cells[0])):
        return False  # a title, such as 'Units, uV'
    return units > 0 and 2 * units >= len(cells) - 1 and not count_leads(cells)


def _settle_unit(label: str, below: str) -> str:
    """A column's unit, from its label or from the row of units."""
    within = split_unit(label)[1]
    if canonical_lead(within) or not within:
        return below
    if canonical_unit(below) and canonical_unit(within) not in (None, canonical_unit(below)):
        raise RecordError(f"column {label!r} has {below!r} below it. Correct one of the units.")
    return within


def _common_unit(titles: list[str], unit_row: list[str]) -> str:
    """The one unit that the titles state for all leads, or ''."""
    units = stated_units(titles) | {unit for word in unit_row if (unit := canonical_unit(word))}
    return units.pop() if len(units) == 1 else ""


def _time_columns(
    sample: list[list[str]], values: dict[int, np.ndarray], labels: list[str], units: list[str]
) -> list[TimeColumn]:
    """The columns that grow with time, the most telling first."""
    found, unsorted = [], []
    longest = max(map(len, values.values()))
    for index, column in values.items():
        label, name = labels[index], f"column {labels[index] or index + 1!r}"
        is_clock = any(parse_clock(row[index]) is not None for row in sample if index < len(row))
        steps = differences(column, is_clock)
        rising, falling = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
        unit = "seconds" if is_clock else time_unit(units[index]) or time_unit(label)
        named = is_clock or names_time(label)
        if named and falling > 0.1 * len(steps):
            unsorted.append(name)
            continue
        if rising < 2 or len(column) < 0.9 * longest:
            continue
        if not named and (falling > 1 or rising < 0.95 * len(steps)):
            continue
        time = TimeColumn.measure(index, name, unit, is_clock, steps)
        counts = _counts_rows(column) and not time.repeats
        if counts and not (named and unit):
            time.unit = None
        elif not named and (canonical_lead(label) or (label.isascii() and label and index > 1)):
            continue  # an unrelated quantity that happens to grow
        found.append((counts and not time.unit, not named, time.repeats, index, time))
    if unsorted and all(is_counter or is_unnamed for is_counter, is_unnamed, *_ in found):
        raise RecordError(
            f"{unsorted[0]} does not grow from row to row. Sort the rows by time or, if it holds "
            "no times, rename it."
        )
    return [time for *_, time in sorted(found, key=lambda entry: entry[:4])]


def _settle_rate(time: TimeColumn | None, stated: list[float], options: ReadOptions) -> float:
    counts = time is not None and time.unit is None and math.isclose(time.interval, 1)
    if time is not None and time.unit is None and not counts:
        time.unit = infer_unit(time.interval)
        if time.unit is None and options.fs is None and not stated:
            raise RecordError(
                f"{time.label} steps by {time.interval:g}, which is no sampling interval in "
                "seconds or milliseconds. Pass the rate with --fs (Hz)."
            )
        if time.unit is not None and options.fs is None and not stated:
            options.warnings.append(
                f"The times in {time.label} have no unit; only {time.unit} give a usable rate, "
                f"{time.rate():g} Hz. Confirm with --fs."
            )
    if time is not None and (rate := time.rate()) is not None:
        stated = [*stated, rate]
    if any(not math.isclose(rate, stated[0], rel_tol=0.005) for rate in stated):
        raise RecordError(
            f"its titles and times give different rates: {', '.join(f'{r:g}' for r in stated)} "
            "Hz. Correct or remove the wrong one."
        )
    if time is not None and not stated and options.fs is None:
        raise RecordError(
            f"{time.label} counts 1 a row, as sample numbers do at any rate. Pass the rate with "
            "--fs (Hz): 1000 if they are milliseconds."
        )
    return options.rate(stated[0] if stated else None)
