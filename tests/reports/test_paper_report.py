import numpy as np
import pytest
from reports.page_reading import read_page, strokes, with_class
from simulated_faults import as_median_beat, on_paper, with_pulse

from mi_dl import Predictor
from mi_dl.datasets.synthetic import simulate_record
from mi_dl.features.preprocessing import Preprocessing, prepare
from mi_dl.inference.predictor import analyse
from mi_dl.records.leads import STANDARD_LEADS, select_leads
from mi_dl.records.paper_layout import lay_out
from mi_dl.reports.excerpt import take_excerpt
from mi_dl.reports.prediction_reports import RecordReports

WHOLE = select_leads(simulate_record(fs=250), STANDARD_LEADS)


@pytest.mark.parametrize(
    ("record", "strips", "seconds"),
    [
        (on_paper(WHOLE, "3x4", ["II", "V5"], 0), 2, 2.5),
        (on_paper(WHOLE, "6x2"), 0, 5),
        (lay_out(WHOLE, "6x2"), 0, 5),
        (as_median_beat(WHOLE), 0, 1.2),
    ],
)
def test_each_lead_is_drawn_over_its_own_stretch(record, strips, seconds, tmp_path):
    reports = RecordReports(tmp_path)
    reports.add("ecg", record, analyse(Predictor.load(), record))
    page = read_page(reports.finish())
    assert len(with_class(page, "trace")) == 12 + strips
    for lead in ("I", "V6"):
        (stroke,) = strokes(page.find(f".//g[@data-lead='{lead}']/path"))
        assert np.ptp(stroke[:, 0]) == pytest.approx(25 * seconds, abs=1)


def test_the_marks_stay_on_the_beats_after_a_leading_pulse():
    record = with_pulse(WHOLE, np.random.default_rng(1), "start")
    excerpt = take_excerpt(record, prepare(record, Preprocessing()))
    lead = excerpt.signals["V5"]
    assert (lead[excerpt.peaks] > 0.7 * np.nanmax(lead)).all()
