"""How often two equal models are told apart, by simulation.

python benchmarks/paired_differences.py
"""

import itertools

import numpy as np

from mi_dl.evaluation.cases import Cases
from mi_dl.evaluation.paired import paired_differences

METRICS = ("kappa", "sensitivity", "specificity", "accuracy", "precision", "f1", "auroc")
TRIALS = 1000


def equal_models(rng, patients, skill, likeness, most_records):
    """Two models of one skill, whose errors are alike by `likeness`, and mostly a patient's own."""
    owner = np.repeat(np.arange(sum(patients)), rng.integers(1, most_records + 1, sum(patients)))
    actual = np.repeat(np.arange(len(patients)), patients)[owner]

    def noise():
        of_patient = rng.normal(size=(sum(patients), len(patients)))[owner]
        return 0.8 * of_patient + 0.6 * rng.normal(size=of_patient.shape)

    shared = skill * np.eye(len(patients))[actual] + likeness**0.5 * noise()
    for _ in range(2):
        odds = np.exp(shared + (1 - likeness) ** 0.5 * noise())
        scores = odds / odds.sum(axis=1, keepdims=True)
        yield [Cases(actual, scores.argmax(axis=1), scores, owner, len(patients) == 2)]


def told_apart(patients, *setting, trials=TRIALS):
    rng, count = np.random.default_rng(0), dict.fromkeys(METRICS, 0)
    for _ in range(trials):
        paired = paired_differences(*equal_models(rng, patients, *setting))
        for name in METRICS:
            low, high = paired[name]["interval"] or (0, 0)
            count[name] += low > 0 or high < 0
    return np.array(list(count.values())) / trials


if __name__ == "__main__":
    from pages import table_text

    rows = []
    for patients in [(20, 20), (60, 20), (200, 200), (20,) * 6]:
        settings = itertools.product((1, 2.5), (0.2, 0.9), (1, 6))
        worst = np.max([told_apart(patients, *setting) for setting in settings], axis=0)
        rows.append([", ".join(map(str, patients)), *(f"{100 * share:.1f}" for share in worst)])
        print(rows[-1], flush=True)
    print(table_text(["Patients of each class", *METRICS], rows))
