"""Check the ST rule on healthy ECGs and on simulated elevation.

python benchmarks/j_points.py DATA    # DATA holds ptb-xl/
"""

import argparse
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from mi_dl.datasets.loading import DataSettings, load_cohort
from mi_dl.errors import RecordError
from mi_dl.inference.st_rule import st_elevation
from mi_dl.quality.inspection import inspect_signal
from mi_dl.records.leads import STANDARD_LEADS

SIMULATED_RECORDS = 100
SIZES = (0.2, 0.3, 0.5, 1.0)


def healthy_records(data, count):
    """A seeded sample of the healthy ECGs of folds 1-8, less those that are refused."""
    cohort = load_cohort(DataSettings(str(data / "ptb-xl"), folds=tuple(range(1, 9))))
    healthy = [entry for entry in cohort.entries if entry.healthy]
    records = []
    for index in np.random.default_rng(0).permutation(len(healthy))[:count]:
        with suppress(RecordError):
            records.append(inspect_signal(healthy[index].read(), STANDARD_LEADS).record)
    return records


def fires(record):
    inspection = inspect_signal(record, STANDARD_LEADS)
    return bool(st_elevation(inspection.record, inspection.peaks))


def print_healthy(records):
    groups = {
        "All": records,
        "Women": [r for r in records if r.sex == "female"],
        "Men of 40 and over": [r for r in records if r.sex == "male" and (r.age or 0) >= 40],
        "Younger men": [r for r in records if r.sex == "male" and (r.age or 40) < 40],
        "All, age and sex withheld": [replace(r, age=None, sex=None) for r in records],
    }
    print("\n| Healthy ECGs | Records | Rule met |\n|---|---|---|")
    for name, group in groups.items():
        print(f"| {name} | {len(group)} | {np.mean([fires(record) for record in group]):.1%} |")


def print_simulated(records):
    sys.path.append(str(Path(__file__).parent.parent / "tests"))
    from st_patterns import WALLS, add_st_elevation

    print(f"\n| Simulated | {' | '.join(f'{size:g} mV' for size in SIZES)} |")
    print("|---" * (len(SIZES) + 1) + "|")
    for wall in WALLS:
        shares = [
            np.mean(
                [fires(add_st_elevation(r, wall, size, seed)) for seed, r in enumerate(records)]
            )
            for size in SIZES
        ]
        print(f"| {wall} | {' | '.join(f'{share:.0%}' for share in shares)} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder that holds ptb-xl/")
    parser.add_argument("--records", type=int, default=1000, help="healthy ECGs to sample")
    arguments = parser.parse_args()
    records = healthy_records(arguments.data, arguments.records)
    print_healthy(records)
    print_simulated(records[:SIMULATED_RECORDS])


if __name__ == "__main__":
    main()
