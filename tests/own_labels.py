"""The synthetic cohort as a lab's own table, with a label of each kind."""

import csv

SITES = ["AMI", "ALMI", "ASMI", "IMI", "ILMI", "IPLMI"] * 3 + [None] * 12
ARTERIES = {"AMI": "LAD", "ASMI": "LAD", "ALMI": "LCX", "IPLMI": "LCX", "IMI": "RCA", "ILMI": "RCA"}
TARGETS = {
    "omi": {"column": "OMI"},
    "culprit": {"given": "omi"},
    "region": {"column": ["front", "side"]},
}


def rows_of(cohort):
    for number, (path, site) in enumerate(zip(sorted(cohort.glob("*/*.hea")), SITES, strict=True)):
        yield {
            "file": path,
            "patient": path.parent.name,
            "label": site or "healthy",
            "OMI": int(bool(site)),
            "culprit": ARTERIES.get(site, ""),
            "where": site or "",
            "front": int(site in ("AMI", "ALMI", "ASMI")),
            "side": "" if number == 4 else int(site in ("ALMI", "ILMI", "IPLMI")),
            "hospital": "ABCDE"[number % 5],
            "surname": f"Secret{number}",
        }


def write_table(path, rows):
    rows = list(rows)
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="") as stream:
        writer = csv.DictWriter(stream, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    return path


def read_table(path):
    with path.open(newline="") as stream:
        return list(csv.DictReader(stream))
