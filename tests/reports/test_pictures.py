"""A Record and a Prediction in a notebook."""

from dataclasses import replace

import numpy as np
import pytest

import mi_dl


def test_a_record_is_drawn_on_paper_with_its_name_escaped(make_ecg):
    html = replace(make_ecg(), name="<b>Ann</b>")._repr_html_()
    assert all(f'data-lead="{lead}"' in html for lead in make_ecg().leads)
    assert "&lt;b&gt;Ann" in html
    # Its rules must not restyle the notebook.
    assert html.startswith("<style>.mi-dl { & {")
    assert "\nbody {" not in html


@pytest.mark.parametrize(
    "signal", [np.zeros((3, 100)), np.zeros((1, 0)), np.full((1, 500), np.nan), "text"]
)
def test_a_record_that_cannot_be_drawn_is_left_to_its_text(signal):
    assert mi_dl.Record(signal, ["I"], 100)._repr_html_() is None


def test_a_prediction_shows_its_verdict_its_warnings_and_the_notice(make_ecg):
    prediction = mi_dl.Predictor.load().predict(make_ecg())
    found = replace(prediction, mi=True, site="IMI", mi_probability=0.875, warnings=["Mind me."])
    for text in ("MI, inferior (IMI)", "0.875", "Mind me.", mi_dl.NOTICE, 'id="walls"'):
        assert text in found._repr_html_()
    assert "No MI detected" in replace(prediction, mi=False)._repr_html_()
