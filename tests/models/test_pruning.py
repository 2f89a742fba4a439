import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from sklearn.datasets import make_blobs
from sklearn.neighbors import KNeighborsClassifier

from mi_dl.models.pruning import insert, prune


def test_pruning_worked_by_hand():
    # 3, 5 and 8 are the border. They misclassify 20, which is added and then stands for 21.
    values = np.array([[0.0], [1], [3], [5], [6], [8], [20], [21], [-9]])
    labels = np.array([0, 0, 0, 1, 1, 1, 0, 0, 0])
    assert values[prune(values, labels, 1), 0].tolist() == [3, 5, 8, 20]


def test_pruning_keeps_few_rows_and_the_accuracy():
    values, labels = make_blobs(3000, centers=[[0, 0], [6, 0], [0, 6]], random_state=0)
    kept = prune(values[:2000], labels[:2000], 3)
    assert len(kept) < 200
    knn = KNeighborsClassifier(3).fit(values[kept], labels[kept])
    assert knn.score(values[2000:], labels[2000:]) > 0.98


def test_one_class_prunes_to_one_row():
    assert prune(np.arange(5.0)[:, None], np.zeros(5, int), 3).tolist() == [0]


@given(st.integers(0, 99), st.sampled_from([1, 3, 5]), st.floats(0, 0.5))
def test_insertion_matches_the_rule_applied_row_by_row(seed, k, margin):
    values, labels = make_blobs(300, centers=3, cluster_std=3, random_state=seed)
    distances, stored = cdist(values, values), list(range(10))
    for row in range(10, 300):
        near = np.array(stored)[np.argsort(distances[row, stored])[:k]]
        same, other = near[labels[near] == labels[row]], near[labels[near] != labels[row]]
        if np.bincount(labels[near]).argmax() != labels[row] or (
            len(other) and abs(distances[row, same].mean() - distances[row, other].mean()) <= margin
        ):
            stored.append(row)
    assert insert(values, labels, 10, k, margin).tolist() == stored
