"""The graph of each kind of scikit-learn's classifiers decides as the classifier does."""

import numpy as np
import pytest
from sklearn.datasets import make_classification
from sklearn.preprocessing import minmax_scale

from mi_dl.import_paths import imported
from mi_dl.models import estimator_graphs
from mi_dl.models.estimators import Estimator

KINDS = {
    "ensemble.RandomForestClassifier": {"n_estimators": 11},
    "ensemble.ExtraTreesClassifier": {"n_estimators": 11},
    "ensemble.GradientBoostingClassifier": {"n_estimators": 5},
    "ensemble.HistGradientBoostingClassifier": {"max_iter": 5},
    "ensemble.AdaBoostClassifier": {"n_estimators": 5},
    "tree.DecisionTreeClassifier": {"max_depth": 4},
    "linear_model.LogisticRegression": {},
    "linear_model.RidgeClassifier": {},
    "svm.LinearSVC": {},
    "svm.SVC": {},
    "naive_bayes.GaussianNB": {},
    "naive_bayes.MultinomialNB": {},
    "neighbors.KNeighborsClassifier": {},
    "discriminant_analysis.LinearDiscriminantAnalysis": {},
    "discriminant_analysis.QuadraticDiscriminantAnalysis": {},
}


@pytest.mark.filterwarnings("ignore:The SAMME.R algorithm")  # scikit-learn 1.5's default
@pytest.mark.parametrize("present", [[0, 1], [0, 2, 3]])
@pytest.mark.parametrize("kind", KINDS)
def test_it_decides_as_scikit_learn_does(kind, present):
    name, shape = f"sklearn.{kind}", {"n_informative": 6, "n_redundant": 0}
    values, labels = make_classification(200, 6, **shape, n_classes=len(present), random_state=0)
    values, labels = values.astype(np.float32), np.take(present, labels)
    graph = Estimator(name, KINDS[kind], "minmax").fit(values, labels, max(present) + 1, 7)
    theirs = imported(name)(**KINDS[kind])
    theirs.set_params(**{"random_state": 7} if "random_state" in theirs.get_params() else {})
    expected = theirs.fit(minmax_scale(values), labels).predict(minmax_scale(values))
    assert (estimator_graphs.run_graph(graph, values).argmax(axis=1) == expected).mean() > 0.97


def test_a_graph_that_differs_is_refused(monkeypatch):
    right = estimator_graphs.estimator_scores
    monkeypatch.setattr(estimator_graphs, "estimator_scores", lambda x, *own: right(2 * x, *own))
    with pytest.raises(ValueError, match="other scores for"):
        Estimator("sklearn.linear_model.LogisticRegression").check(4, 2)


def test_class_weights_and_many_features_pass_the_trial():
    weighted = Estimator("sklearn.linear_model.LogisticRegression", {"class_weight": {"1": 5}})
    assert weighted._fitted(np.eye(2), np.arange(2), 0).class_weight == {1: 5}
    Estimator("sklearn.discriminant_analysis.LinearDiscriminantAnalysis").check(150, 2)
