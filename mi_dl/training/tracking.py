"""The callback and logger objects that a caller gives `mi_dl.train`, which all stages share."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from pytorch_lightning import Callback
from pytorch_lightning.loggers import Logger

from mi_dl.config.loading import flatten
from mi_dl.config.settings import Config
from mi_dl.errors import UsageError


class _StageLogger(Logger):
    """One stage's view of a logger. Its Trainer neither starts the logger's run nor ends it."""

    def __init__(self, whole: Logger, prefix: str) -> None:
        super().__init__()
        self._whole, self._prefix = whole, prefix

    @property
    def name(self) -> str | None:
        return self._whole.name

    @property
    def version(self) -> int | str | None:
        return self._whole.version

    @property
    def experiment(self) -> Any:
        return self._whole.experiment  # type: ignore[attr-defined]

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self._whole.log_metrics({self._prefix + name: v for name, v in metrics.items()}, step)

    def log_hyperparams(self, *arguments: Any, **named: Any) -> None:
        pass

    def save(self) -> None:
        self._whole.save()


def _listed(name: str, objects: Any, base: type) -> tuple[Any, ...]:
    given = tuple(objects) if isinstance(objects, list | tuple) else (objects,)
    for one in given if objects is not None else ():
        if not isinstance(one, base):
            raise UsageError(
                f"{name} takes instances of pytorch_lightning's {base.__name__}, not {one!r}. To "
                f"name a class, use the setting trainer.{name}."
            )
    return () if objects is None else given


@dataclass(frozen=True, eq=False)
class Tracking:
    callbacks: Sequence[Callback] = ()
    loggers: Sequence[Logger] = ()

    @classmethod
    def of(cls, callbacks: Any, loggers: Any) -> "Tracking":
        return cls(_listed("callbacks", callbacks, Callback), _listed("loggers", loggers, Logger))

    def __bool__(self) -> bool:
        return bool(self.callbacks or self.loggers)

    def stage_loggers(self, prefix: str) -> list[Logger]:
        return [_StageLogger(logger, prefix) for logger in self.loggers]

    @contextmanager
    def logged_run(self, config: Config) -> Iterator[None]:
        status = "failed"
        for logger in self.loggers:
            logger.log_hyperparams(flatten(config.to_dict()))
        try:
            yield
            status = "success"
        finally:
            for logger in self.loggers:
                logger.save()
                logger.finalize(status)

    def log_results(self, results: Mapping[str, float]) -> None:
        for logger in self.loggers:
            logger.log_metrics(dict(results))
