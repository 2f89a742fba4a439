"""What the windows of one recording come to."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from mi_dl.archives.episodes import Episode, StTrend
from mi_dl.archives.outcomes import Step
from mi_dl.archives.tally import Tally


@dataclass
class LongRecording:
    """Filled in while its windows pass.

    Attributes:
        failure: why it could not be read to its end.
        trend: its ST levels, until the batch goes on to the next recording.
        episodes: once it is read; None if its ST level was not measured long enough to tell.
        coarse: its windows are so long that they may hide an episode.
    """

    name: str
    tally: Tally = field(default_factory=Tally)
    failure: str = ""
    trend: StTrend = field(default_factory=StTrend)
    episodes: list[Episode] | None = None
    coarse: bool = False

    def follow(self, steps: Iterator[Step]) -> Iterator[Step]:
        """Pass its steps on."""
        for step in steps:
            if step.outcome.start is None:
                self.failure = str(step.outcome)
            else:
                self.tally.add(step)
                if step.st:
                    self.trend.add(step.outcome.start, step.st)
            yield step
        self.episodes, self.coarse = self.trend.episodes(), self.trend.may_hide_episodes()
