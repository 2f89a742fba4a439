"""The section `split` of a config."""

from dataclasses import dataclass
from typing import Literal

from mi_dl.config.field_checks import check_fields
from mi_dl.errors import UsageError


@dataclass(frozen=True)
class SplitSettings:
    """These settings divide the data into training, validation and test sets.

    A random split is stratified by the first target, and within its classes by the other targets.

    Args:
        by: This is the unit that is never divided between two sets. `patient` keeps all of a
            patient's records together. `fold` uses the folds or the `split` column that come with
            the data. `record` and `beat` follow the papers, and put the same patients in training
            and test, so their metrics say nothing about new patients. `auto` means `fold` if the
            data brings its own split, `split.scheme` is `holdout` and `split.groups` is not set.
            Otherwise it means `patient`.
        scheme: `holdout` trains once and has one test set. `kfold` is cross-validation with
            `split.k` folds. `leave-one-out` trains once for each patient or record, and tests on
            that one.
        k: The scheme `kfold` has this many folds.
        test_fraction: A `holdout` split puts this share of each class into the test set. It must be
            below 0.5. With 0, the run is a final fit: it trains, calibrates and exports, but scores
            nothing, and it also uses the records that the data marks for testing. Other values have
            no effect on a split that comes with the data.
        validation_fraction: This share of each class goes into the validation set, which is taken
            from the data that is not tested. It must be below 0.5.
        train_folds: A split by fold trains on these folds. By default it trains on all that neither
            validate nor test, which on PTB-XL are the official folds 1-8.
        validation_folds: A split by fold validates on these folds. By default it takes the highest
            fold that is left after the test folds, which on PTB-XL is fold 9.
        test_folds: A split by fold tests on these folds. By default it takes the highest fold that
            is not named for another set, which on PTB-XL is fold 10.
        groups: Name a column, such as the hospital, to keep all records with the same value in one
            set. This works with every `split.scheme`, and a split with a test set needs at least
            three different values. If a patient has records in two sets, only those in the later
            set are used, in the order training, validation, test.
        join_copies: If true, duplicates of one recording are kept in the same set, so that none is
            both trained on and tested. A split by beat ignores this. A run that began before
            duplicates were detected resumes with false, and so keeps its split.
        seed: This seed decides the random split. It is separate from `trainer.seed`, so runs with
            different training seeds can share a test set.
    """

    by: Literal["auto", "patient", "record", "beat", "fold"] = "auto"
    scheme: Literal["holdout", "kfold", "leave-one-out"] = "holdout"
    k: int = 10
    test_fraction: float = 0.1
    validation_fraction: float = 0.1125
    train_folds: tuple[int, ...] | None = None
    validation_folds: tuple[int, ...] | None = None
    test_folds: tuple[int, ...] | None = None
    groups: str | None = None
    join_copies: bool = True
    seed: int = 0

    def __post_init__(self) -> None:
        check_fields("split", self, "k", 2)
        check_fields("split", self, "seed", 0)
        check_fields("split", self, "test_fraction", 0, 0.499)
        check_fields("split", self, "validation_fraction", 0.001, 0.499)
        if not self.test_fraction and (self.scheme != "holdout" or self.test_folds):
            raise UsageError(
                "split.test_fraction 0 trains without a test set, so it needs split.scheme "
                "holdout and no split.test_folds."
            )
        if self.groups and self.by not in ("auto", "patient"):
            raise UsageError(
                f"split.groups makes a split of its own. Leave out split.by {self.by}."
            )

    @property
    def names_folds(self) -> bool:
        return bool(self.train_folds or self.validation_folds or self.test_folds)
