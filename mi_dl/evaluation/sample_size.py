"""Say when a test set holds too few patients for its figures to mean much."""

from collections.abc import Mapping, Sequence

from mi_dl.datasets.cohort import Entry

# Thirty right out of thirty still leave a true rate of 88% possible, and ten out of ten 69%.
ENOUGH_OF_A_CLASS, ENOUGH_OF_A_SITE = 30, 10


def _remedy(folds: int) -> str:
    if folds > 1:
        return "Only more patients can help."
    return "Add patients, or train with --split.scheme kfold, which tests every patient once."


def few_patients_notes(with_mi: int, controls: int, folds: int = 1) -> list[str]:
    if min(with_mi, controls) >= ENOUGH_OF_A_CLASS:
        return []
    return [
        f"The test set is too small to mean much (patients with MI: {with_mi}, without: "
        f"{controls}; {ENOUGH_OF_A_CLASS} of each is a minimum), so read the intervals "
        f"rather than the figures. {_remedy(folds)}"
    ]


def rare_site_notes(patients: Mapping[str, int], folds: int = 1) -> list[str]:
    if not (rare := [f"{site}: {n}" for site, n in patients.items() if 0 < n < ENOUGH_OF_A_SITE]):
        return []
    return [
        f"Some sites have too few test patients for their figures, or the means over sites, "
        f"to mean much ({', '.join(rare)}). {_remedy(folds)}"
    ]


def small_test_notes(tested: Sequence[Entry], sites: Sequence[str], folds: int) -> list[str]:
    """`tested` are the records that were scored, in all `folds` together."""
    with_mi, controls = (len({e.patient for e in tested if e.mi == mi}) for mi in (True, False))
    by_site = {site: len({e.patient for e in tested if e.site == site}) for site in sites}
    return few_patients_notes(with_mi, controls, folds) or rare_site_notes(by_site, folds)
