"""How often the 95% intervals hold the true value, on simulated patients.

python benchmarks/interval_coverage.py

Test sets are drawn from a population whose metrics scikit-learn computes, so the truth is known.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax
from sklearn import metrics as sk

from mi_dl.evaluation.cases import Cases
from mi_dl.evaluation.metrics import metrics_of

POPULATION = 20_000
# The patients of each class in a test set, and how many such sets are drawn.
SIZES = {
    (5, 5): 1000,
    (10, 30): 1000,
    (200, 60): 1000,
    (5, 5, 5): 1000,
    (5, 5, 5, 5, 5, 5, 5): 1000,
    (20, 5, 60, 80, 20, 5): 250,
    (1, 2, 10, 20): 500,
}
# How far the true class's score stands out, in standard deviations: from weak to almost faultless.
SKILLS = (1.0, 2.0, 3.0, 4.2)


@dataclass(frozen=True)
class Scenario:
    """With `clustered`, patients have 1 to some 100 cases, which mostly err together.

    `lean` is added to the first class's score, as a model that favours one class does.
    """

    sizes: tuple[int, ...]
    skill: float
    clustered: bool
    lean: float = 0.0


class Population:
    def __init__(self, scenario, rng):
        classes = len(scenario.sizes)
        self._sizes = scenario.sizes
        self._labels = np.repeat(
            np.arange(classes), np.array(self._sizes) * (POPULATION // sum(self._sizes))
        )
        cases = np.ones(len(self._labels), int)
        if scenario.clustered:
            cases = rng.geometric(0.5, len(cases)) * rng.integers(1, 12, len(cases))
        self._cases = np.split(np.arange(cases.sum()), cases.cumsum()[:-1])
        self._actual = np.repeat(self._labels, cases)
        shared = np.repeat(rng.normal(size=(len(cases), classes)), cases, axis=0)
        noise = 0.95 * shared + np.sqrt(1 - 0.95**2) * rng.normal(size=shared.shape)
        signal = scenario.skill * np.eye(classes)[self._actual] + scenario.lean * np.eye(classes)[0]
        self._probabilities = softmax(signal + noise, axis=1)

    def truth(self):
        actual, predicted = self._actual, self._probabilities.argmax(axis=1)
        judged = [1] if len(self._sizes) == 2 else list(range(len(self._sizes)))
        precision, recall, f1, _ = sk.precision_recall_fscore_support(actual, predicted)
        rest = sk.multilabel_confusion_matrix(actual, predicted)[:, 0]
        areas = [sk.roc_auc_score(actual == k, self._probabilities[:, k]) for k in judged]
        return {
            "accuracy": sk.accuracy_score(actual, predicted),
            "sensitivity": recall[judged].mean(),
            "specificity": (rest[:, 0] / rest.sum(axis=1))[judged].mean(),
            "precision": precision[judged].mean(),
            "f1": f1[judged].mean(),
            "kappa": sk.cohen_kappa_score(actual, predicted),
            "balanced_accuracy": recall.mean(),
            "auroc": np.mean(areas),
        }

    def intervals_of_a_test_set(self, rng):
        chosen = [
            self._cases[patient]
            for label, size in enumerate(self._sizes)
            for patient in rng.choice(np.flatnonzero(self._labels == label), size)
        ]
        rows = np.concatenate(chosen)
        patients = np.repeat(np.arange(len(chosen)), [len(own) for own in chosen])
        scores, names = self._probabilities[rows], [str(k) for k in range(len(self._sizes))]
        cases = Cases(self._actual[rows], scores.argmax(axis=1), scores, patients, len(names) == 2)
        return metrics_of(cases, names)["intervals"]


def coverage(scenario, test_sets):
    """{metric: the share of the intervals given that hold its true value}."""
    rng = np.random.default_rng(1)
    population = Population(scenario, rng)
    found = [population.intervals_of_a_test_set(rng) for _ in range(test_sets)]
    return {
        name: np.mean([one[name][0] <= true <= one[name][1] for one in found if one[name]])
        for name, true in population.truth().items()
    }


def main():
    from pages import table_text

    rows = []
    for sizes, test_sets in SIZES.items():
        results = []
        for skill, clustered in itertools.product(SKILLS, (False, True)):
            scenario = Scenario(sizes, skill, clustered, lean=1.0 if skill in SKILLS[::2] else 0.0)
            results.append(coverage(scenario, test_sets))
            print(scenario, *(f"{share:.3f}" for share in results[-1].values()), flush=True)
        lowest = {name: min(result[name] for result in results) for name in results[0]}
        shares = (f"{100 * share:.1f}" for share in lowest.values())
        rows.append([", ".join(map(str, sizes)), test_sets, *shares])
    print(table_text(["Patients of each class", "Test sets", *lowest], rows))


if __name__ == "__main__":
    main()
