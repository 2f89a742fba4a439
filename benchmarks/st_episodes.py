"""The episodes of `predict --window` against those that cardiologists marked.

    python benchmarks/st_episodes.py FOLDER [SECONDS]

FOLDER holds records of the European ST-T Database, or excerpts of them, with their .atr files.
Episodes that overlap in two leads count as one. A marked episode is found if one of ours overlaps
it, and one of ours is false if it overlaps none. Records without a standard lead are refused, and
are not counted.
"""

import csv
import re
import sys
import tempfile
from contextlib import redirect_stdout
from dataclasses import dataclass
from io import StringIO
from pathlib import Path

import wfdb

from mi_dl.cli.main import main


@dataclass
class Comparison:
    """Episodes are (start, end) in seconds. `verdicts` has (start, MI) for each window."""

    name: str
    marked: list
    ours: list
    verdicts: list

    @property
    def found(self):
        return [episode for episode in self.marked if overlaps(episode, self.ours)]

    @property
    def false(self):
        return [episode for episode in self.ours if not overlaps(episode, self.marked)]


def overlaps(episode, others):
    return any(start < episode[1] and episode[0] < end for start, end in others)


def marked_episodes(header):
    """One may begin before an excerpt, or end after it."""
    record = str(header.with_suffix(""))
    notes, facts = wfdb.rdann(record, "atr"), wfdb.rdheader(record)
    begun, by_lead = {}, []
    for sample, note in zip(notes.sample, notes.aux_note, strict=True):
        if match := re.match(r"\(ST(\d)", note):
            begun[match[1]] = sample / facts.fs
        elif match := re.match(r"ST(\d)[-+]\)", note):
            by_lead.append((begun.pop(match[1], 0), sample / facts.fs))
    by_lead += [(start, facts.sig_len / facts.fs) for start in begun.values()]
    episodes = []
    for start, end in sorted(by_lead):
        if episodes and start < episodes[-1][1]:
            episodes[-1] = episodes[-1][0], max(end, episodes[-1][1])
        else:
            episodes.append((start, end))
    return episodes


def compare(folder, seconds=10):
    headers = sorted(Path(folder).glob("*e0*.hea")) + sorted(Path(folder).glob("*e1*.hea"))
    with tempfile.TemporaryDirectory() as out, redirect_stdout(StringIO()):
        words = [f"--window={seconds}", f"--report={out}", f"--csv={out}/windows.csv"]
        main(["predict", *map(str, headers), *words])
        episodes, windows = (
            list(csv.DictReader(Path(out, name).read_text().splitlines()))
            for name in ("episodes.csv", "windows.csv")
        )
    comparisons = []
    for header in headers:
        own = [row for row in windows if row["record"] == str(header) and row["mi"]]
        verdicts = [(float(row["start"]), row["mi"] == "True") for row in own]
        ours = [
            (float(e["start"]), float(e["end"])) for e in episodes if e["record"] == str(header)
        ]
        if verdicts:
            comparisons.append(Comparison(header.stem, marked_episodes(header), ours, verdicts))
    return comparisons


def shown(episodes):
    return ", ".join(f"{start:.0f}-{end:.0f}" for start, end in episodes) or "none"


if __name__ == "__main__":
    window = float(sys.argv[2]) if sys.argv[2:] else 10
    results = compare(sys.argv[1], window)
    inside, outside = [], []
    for one in results:
        print(f"{one.name}: marked {shown(one.marked)}; ours {shown(one.ours)}")
        for start, mi in one.verdicts:
            (inside if overlaps((start, start + window), one.marked) else outside).append(mi)
    found, marked, false = (
        sum(len(getattr(one, kind)) for one in results) for kind in ("found", "marked", "false")
    )
    print(f"{len(results)} records: {found} of {marked} episodes found, {false} false.")
    for place, verdicts in (("inside", inside), ("outside", outside), ("in all", inside + outside)):
        share = sum(verdicts) / max(len(verdicts), 1)
        print(f"Windows classified as MI {place}: {sum(verdicts)} of {len(verdicts)}, {share:.0%}.")
