"""What `predict` says beside the prediction. The old model shows that the rule stands by itself."""

import json
from dataclasses import replace

import numpy as np
import pytest
from st_patterns import add_st_elevation

from mi_dl import Predictor, RecordError
from mi_dl.cli.main import main
from mi_dl.inference.remarks import mimic_remark, st_remark


def saved(record, path):
    np.savetxt(path, record.signal.T, "%.4f", ",", header=",".join(record.leads), comments="")
    return ["predict", str(path), f"--fs={record.fs}", "--units=mV"]


def test_the_rule_stands_beside_no_mi_in_the_terminal_and_the_report(make_ecg, tmp_path, capsys):
    command = saved(add_st_elevation(make_ecg(), "anterior", 0.5), tmp_path / "ecg.csv")
    assert main([*command, "--model=resnet", f"--report={tmp_path}"]) == 0
    verdict, remark = capsys.readouterr().out.splitlines()[:2]
    assert ": no MI;" in verdict
    assert "V2, V3" in remark
    assert remark.startswith("  ST ELEVATION in")
    assert "although the model finds no MI" in remark
    page = (tmp_path / "0001-ecg.html").read_text()
    assert (
        "although the model finds no MI"
        in page[page.index('id="verdict"') : page.index('id="sites"')]
    )
    assert "ST elevation in" in (tmp_path / "index.html").read_text()


def test_age_and_sex_lower_the_cut_offs(make_ecg, tmp_path, capsys):
    record = add_st_elevation(make_ecg(), "anterior", 0.3)
    command = saved(
        replace(record, signal=record.signal[7:9], leads=("V2", "V3")), tmp_path / "a.csv"
    )
    assert main([*command, "--json"]) == main([*command, "--json", "--sex=Female", "--age=70"]) == 0
    unknown, woman = map(json.loads, capsys.readouterr().out.splitlines())
    assert (unknown["st_elevation"], woman["st_elevation"]) == ([], ["V2", "V3"])
    assert woman["leads"] == ["V2", "V3"]
    assert list(woman["walls"]) == ["anterior", "inferior", "lateral", "posterior"]
    assert "No lead here sees the inferior or lateral wall" in woman["warnings"][-1]
    with pytest.raises(RecordError, match="sex must be"):
        Predictor.load().predict(replace(record, sex=1))


def test_a_model_without_findings_leaves_them_empty(make_ecg):
    prediction = Predictor.load("resnet-vcg").predict(make_ecg())
    assert (prediction.walls, prediction.mimics, prediction.leads) == ({}, [], ["X", "Y", "Z"])
    assert (st_remark(prediction), mimic_remark(prediction)) == (None, None)
    paced = replace(prediction, mimics=["pacing"], st_elevation=["V1", "V2"])
    assert "pacing" in mimic_remark(paced)
    assert "raise the ST segment by itself" in mimic_remark(paced)


def test_a_report_of_one_lead(make_ecg, tmp_path):
    record = make_ecg()
    command = saved(replace(record, signal=record.signal[1:2], leads=("II",)), tmp_path / "a.csv")
    assert main([*command, f"--report={tmp_path}"]) == 0
    page = (tmp_path / "0001-a.html").read_text()
    assert "Single lead" in page
    assert 'id="walls"' in page
    assert ">V2<" not in page
