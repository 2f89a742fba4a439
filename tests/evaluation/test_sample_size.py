import numpy as np
from small_runs import metrics

from mi_dl.cli.main import main
from mi_dl.evaluation.sample_size import small_test_notes
from mi_dl.targets.infarction import MI, site_target

SITES = ("AMI", "IMI", "ILMI")


def notes(folds=1, records_each=1, **patients):
    site = np.repeat([("control", *SITES).index(n) - 1 for n in patients], list(patients.values()))
    site, owners = np.tile(site, records_each), np.tile(np.arange(len(site)), records_each)
    truths = [(MI, (site >= 0).astype(int)), (site_target(SITES), site)]
    return " ".join(small_test_notes(truths, owners, folds))


def test_patients_count_and_k_fold_is_advised_only_to_those_who_lack_it():
    assert notes(control=30, AMI=10, IMI=20) == ""
    assert "with MI: 40, without: 29" in notes(control=29, IMI=40, records_each=3)
    assert "(AMI: 9)" in notes(control=30, AMI=9, IMI=40)
    assert "kfold" in notes(control=5, IMI=40)
    assert "kfold" not in notes(folds=5, control=5, IMI=40)


def test_train_and_evaluate_say_that_the_test_set_is_small(small_run, cohort, tmp_path, capsys):
    assert "too small to mean much" in metrics(small_run)["notes"][-1]
    model = str(small_run / "model")
    assert main(["evaluate", model, "--data.root", str(cohort), "--out", str(tmp_path)]) == 0
    assert "--split.scheme kfold" in capsys.readouterr().out
