"""Say when a test set holds too few patients for its figures to mean much."""

from collections.abc import Sequence

from mi_dl.datasets.cohort import Entry

# Thirty right out of thirty still leave a true rate of 88% possible, and ten out of ten 69%.
ENOUGH_OF_A_CLASS, ENOUGH_OF_A_SITE = 30, 10


def small_test_notes(tested: Sequence[Entry], sites: Sequence[str], folds: int) -> list[str]:
    """`tested` are the records that were scored, in all `folds` together."""
    remedy = (
        "Only more patients can help."
        if folds > 1
        else "Add patients, or train with --split.scheme kfold, which tests every patient once."
    )
    with_mi, controls = (len({e.patient for e in tested if e.mi == mi}) for mi in (True, False))
    if min(with_mi, controls) < ENOUGH_OF_A_CLASS:
        return [
            f"The test set is too small to mean much (patients with MI: {with_mi}, without: "
            f"{controls}; {ENOUGH_OF_A_CLASS} of each is a minimum), so read the intervals "
            f"rather than the figures. {remedy}"
        ]
    counts = {site: len({e.patient for e in tested if e.site == site}) for site in sites}
    if rare := [f"{site}: {n}" for site, n in counts.items() if 0 < n < ENOUGH_OF_A_SITE]:
        return [
            f"Some sites have too few test patients for their figures, or the means over sites, "
            f"to mean much ({', '.join(rare)}). {remedy}"
        ]
    return []
