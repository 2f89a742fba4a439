"""The settings as `mi-dl train --help` prints them."""

import shutil
import textwrap

from mi_dl.config.reference import GENERAL, SECTIONS, Setting, groups_of, setting

_COMMON = (
    "trainer.max_epochs",
    "trainer.batch_size",
    "trainer.learning_rate",
    "trainer.seed",
    "trainer.init_from",
    "trainer.patience",
    "trainer.keep",
    "trainer.devices",
    "trainer.gpus",
    "trainer.fast_dev_run",
    "targets.NAME.given",
    "split.by",
    "split.scheme",
    "model.name",
    "features.name",
    "data.covariates",
)
TOPICS = (*SECTIONS, "all")
_PRESETS_OVERRIDE = (
    "A preset overrides many of these defaults. To see the values that a run would use, add "
    "--print-config to its command."
)
_WIDEST = 100


def _wrapped(text: str, first_indent: int = 0, indent: int = 0) -> str:
    return textwrap.fill(
        text,
        min(shutil.get_terminal_size().columns - 2, _WIDEST),
        initial_indent=" " * first_indent,
        subsequent_indent=" " * indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def _entry(one: Setting) -> str:
    default = f"; default {one.default}" if one.default else ""
    head = f"--{one.key} ({one.type}{default})".replace("`", "")
    return f"{_wrapped(head, 2, 4)}\n{_wrapped(one.meaning, 8, 8)}"


def common_settings() -> str:
    entries = [_entry(setting(key)) for key in _COMMON]
    more = f"For every setting, run `mi-dl train --help SECTION` with one of: {', '.join(TOPICS)}."
    listing = "\n".join(["the settings that are changed most often:", *entries])
    return "\n\n".join([listing, _wrapped(_PRESETS_OVERRIDE), _wrapped(more)])


def settings_in(topic: str) -> str:
    """`topic` is one of the TOPICS."""
    parts = []
    for section in SECTIONS if topic == "all" else [topic]:
        for group in groups_of(section):
            title = "general settings" if section == GENERAL else section
            parts.append(f"{title}: {group.variant}" if group.variant else f"{title}:")
            parts += [_wrapped(paragraph, 2, 2) for paragraph in group.paragraphs]
            parts.append("\n".join(map(_entry, group.settings)))
    return "\n\n".join([*parts, _wrapped(_PRESETS_OVERRIDE)])
