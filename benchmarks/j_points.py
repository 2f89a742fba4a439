"""Check the ST rule against ECG machines, on healthy ECGs and on simulated elevation.

python benchmarks/j_points.py DATA    # DATA holds vendors/ and ptb-xl/

docs/measurements.md reports what this prints.
"""

import argparse
import sys
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from mi_dl.datasets.loading import DataSettings, load_cohort
from mi_dl.errors import RecordError
from mi_dl.inference.st_rule import elevated_leads, j_levels
from mi_dl.quality.inspection import inspect_signal
from mi_dl.records.lead_spelling import canonical_lead
from mi_dl.records.leads import STANDARD_LEADS
from mi_dl.records.reader import read_record

MACHINE_FILES = ("philips-1.03.XML", "philips-1.04.xml", "philips-1.04.01.xml", "muse-7.xml")
SIMULATED_RECORDS = 100
SIZES = (0.2, 0.3, 0.5, 1.0)


def machine_levels(path):
    """The J-point levels in mV that a Philips or GE machine wrote into its export."""
    root = ElementTree.parse(path).getroot()
    philips = [
        (lead.get("leadname"), lead.findtext("{*}ston"))
        for lead in root.iterfind(".//{*}leadmeasurement")
    ]
    muse = [
        (wave.findtext("AmplitudeMeasurementLeadID"), wave.findtext("AmplitudeMeasurementPeak"))
        for wave in root.iter("MeasuredAmplitude")
        if wave.findtext("AmplitudeMeasurementWaveID") == "IE_STJ"
    ]
    return {canonical_lead(lead): int(microvolts) / 1000 for lead, microvolts in philips + muse}


def compare_with_machine(path):
    """Our level less the machine's in each lead, in mV; the leads that meet the rule by each."""
    # After ten seconds, a Philips file ends in a calibration pulse.
    inspection = inspect_signal(read_record(path, duration=10), STANDARD_LEADS)
    record = inspection.record
    ours, theirs = j_levels(record, inspection.peaks), machine_levels(path)
    differences = np.array([ours[lead] - theirs[lead] for lead in STANDARD_LEADS])
    return differences, *(elevated_leads(own, record.age, record.sex) for own in (ours, theirs))


def print_machines(folder):
    print("| File | Mean difference, uV | Largest, uV | Rule, our levels | Rule, the machine's |")
    print("|---|---|---|---|---|")
    for name in MACHINE_FILES:
        differences, *named = compare_with_machine(folder / name)
        sizes = 1000 * np.abs(differences)
        leads = " | ".join(", ".join(own) or "not met" for own in named)
        print(f"| `{name}` | {sizes.mean():.0f} | {sizes.max():.0f} | {leads} |")


def healthy_records(data, count):
    """A seeded sample of the healthy ECGs of folds 1-8, less those that are refused."""
    cohort = load_cohort(DataSettings(str(data / "ptb-xl"), folds=tuple(range(1, 9))))
    healthy = [entry for entry in cohort.entries if entry.diagnosis.healthy]
    records = []
    for index in np.random.default_rng(0).permutation(len(healthy))[:count]:
        with suppress(RecordError):
            records.append(inspect_signal(healthy[index].read(), STANDARD_LEADS).record)
    return records


def fires(record):
    inspection = inspect_signal(record, STANDARD_LEADS)
    levels = j_levels(inspection.record, inspection.peaks)
    return bool(elevated_leads(levels or {}, record.age, record.sex))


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
    parser.add_argument("data", type=Path, help="the folder that holds vendors/ and ptb-xl/")
    arguments = parser.parse_args()
    print_machines(arguments.data / "vendors")
    print_simulated(healthy_records(arguments.data, SIMULATED_RECORDS))


if __name__ == "__main__":
    main()
