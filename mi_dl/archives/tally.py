"""What the outcomes of one recording, or of a whole batch, come to."""

from collections import Counter
from dataclasses import dataclass, field

from mi_dl.archives.outcomes import Step
from mi_dl.inference.prediction import Prediction
from mi_dl.inference.remarks import own_labels
from mi_dl.records.leads import FRANK_LEADS

# I, II and the six chest leads hold all of a resting ECG.
_RESTING_LEADS = 8


@dataclass
class Tally:
    """Counts of recordings or of windows.

    Attributes:
        labels: how often each label of the user's own targets was given.
        st: the predictions that meet the rule for ST elevation.
        without_rule: those whose leads cannot meet it.
        few_leads: those that rest on fewer leads than a resting ECG has.
    """

    verdicts: int = 0
    mi: int = 0
    no_mi: int = 0
    refused: int = 0
    st: int = 0
    without_rule: int = 0
    few_leads: int = 0
    labels: Counter[tuple[str, str]] = field(default_factory=Counter)

    def add(self, step: Step) -> None:
        outcome = step.outcome
        if not isinstance(outcome, Prediction):
            self.refused += 1
            return
        self.verdicts += 1
        self.mi += outcome.mi is True
        self.no_mi += outcome.mi is False
        for name, words in own_labels(outcome).items():
            label = outcome.labels[name]
            self.labels.update(
                (name, one) for one in (label if isinstance(label, list) and label else [words])
            )
        self.st += bool(outcome.st_elevation)
        self.without_rule += step.st is not None and not step.st.rule_applies
        self.few_leads += len(set(outcome.leads) - set(FRANK_LEADS)) in range(1, _RESTING_LEADS)

    @property
    def is_about_mi(self) -> bool:
        return bool(self.mi or self.no_mi or not self.labels)

    def label_account(self) -> str:
        """Of the user's own targets, as in "omi: 3 positive, 9 negative."."""
        counts: dict[str, list[str]] = {name: [] for name, _ in self.labels}
        for (name, label), count in self.labels.most_common():
            counts[name].append(f"{count:,} {label}")
        return " ".join(f"{name}: {', '.join(own)}." for name, own in counts.items())

    @property
    def total(self) -> int:
        return self.verdicts + self.refused

    @property
    def is_ambulatory(self) -> bool:
        """Whether most windows have the few leads of a Holter recorder or a monitor."""
        return 2 * self.few_leads > self.verdicts

    def st_account(self) -> str:
        """A count of 0 would pass for a finding where the rule cannot be met."""
        needs = "the ST rule, which needs two neighbouring leads"
        if not self.verdicts:
            return ""
        if self.without_rule == self.verdicts:
            return f"The leads cannot meet {needs}."
        rest = f" In {self.without_rule:,} the leads cannot meet {needs}."
        return f"{self.st:,} with ST elevation.{rest * bool(self.without_rule)}"
