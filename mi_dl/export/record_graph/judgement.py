"""What stands for an exception in a graph."""

from dataclasses import dataclass

from mi_dl.graphs.values import Value


@dataclass(frozen=True, eq=False)
class Judgement:
    """The first fault: a refusal, or leads that are unfit. Later ones change nothing."""

    refused: Value
    unfit: Value

    @classmethod
    def of(cls, leads: Value) -> "Judgement":
        return cls(leads.recorder.value(False), leads & False)

    @property
    def passed(self) -> Value:
        return ~(self.refused | self.unfit.any())

    def refuse(self, condition: Value) -> "Judgement":
        return Judgement(self.refused | (condition & ~self.unfit.any()), self.unfit)

    def leave_out(self, leads: Value) -> "Judgement":
        return Judgement(self.refused, self.unfit | (leads & self.passed))

    def then(self, later: "Judgement") -> "Judgement":
        return self.refuse(later.refused).leave_out(later.unfit)
