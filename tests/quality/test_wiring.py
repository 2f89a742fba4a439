import numpy as np
import pytest
from simulated_faults import LEFT_ARM, LEFT_LEG, RIGHT_ARM, scaled, swap_columns, swap_electrodes
from st_patterns import WALLS, add_st_elevation

from mi_dl.datasets.synthetic import simulate_record
from mi_dl.quality.beat_network import WEIGHTS
from mi_dl.quality.inspection import inspect_signal
from mi_dl.records.discovery import find_records
from mi_dl.records.leads import FRANK_LEADS, STANDARD_LEADS, select_leads
from mi_dl.records.reader import read_record

HEALTHY = select_leads(simulate_record(fs=250), STANDARD_LEADS)
FAULTS = {
    "Reversed polarity": lambda record: scaled(record, -1),
    "Unusual amplitude": lambda record: scaled(record, 3.5),
    "Arm electrodes": lambda record: swap_electrodes(record, RIGHT_ARM, LEFT_ARM),
    "Left arm and left leg": lambda record: swap_electrodes(record, LEFT_ARM, LEFT_LEG),
    "Right arm and left leg": lambda record: swap_electrodes(record, RIGHT_ARM, LEFT_LEG),
    "V2 and V3": lambda record: swap_columns(record, "V2", "V3"),
    "V1 and V5": lambda record: swap_columns(record, "V1", "V5"),
}


def said(record):
    return " ".join(inspect_signal(record, STANDARD_LEADS, any_leads=True).record.warnings)


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_is_named(fault):
    assert said(HEALTHY) == ""
    assert fault in said(FAULTS[fault](HEALTHY))


@pytest.mark.parametrize(
    "leads", [["I"], ["II"], ["II", "III"], ["V5"], ["I", "V2", "V6"]], ids=str
)
def test_fewer_leads_show_the_polarity(leads):
    assert said(select_leads(HEALTHY, leads)) == ""
    assert "polarity" in said(scaled(select_leads(HEALTHY, leads), -1))


def test_leads_that_the_network_does_not_know_pass():
    assert said(scaled(select_leads(HEALTHY, ["aVR"]), -1)) == ""
    frank = select_leads(simulate_record(fs=250), FRANK_LEADS)
    assert inspect_signal(frank, FRANK_LEADS).record.warnings == ()


@pytest.mark.parametrize("wall", WALLS)
@pytest.mark.parametrize("millivolts", [0.2, 0.8])
def test_st_elevation_is_no_fault(wall, millivolts):
    for seed in range(3):
        assert said(add_st_elevation(HEALTHY, wall, millivolts, seed)) == ""


def test_the_weights_are_small_plain_arrays():
    assert WEIGHTS.stat().st_size < 300_000
    assert not np.load(WEIGHTS, allow_pickle=False).dtype.hasobject


def test_real_records(real_data):
    records = [read_record(path, duration=10) for path in find_records(real_data / "ptb")]
    records = [select_leads(record, STANDARD_LEADS) for record in records]
    assert sum("swapped" in said(record) or "polarity" in said(record) for record in records) <= 3
    for fault in ("Reversed polarity", "Arm electrodes", "Right arm and left leg"):
        assert sum(fault in said(FAULTS[fault](record)) for record in records) >= 44
