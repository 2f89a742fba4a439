"""Write docs/settings.md from the dataclasses, and docs/commands.md from the parser."""

import argparse
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path

from mi_dl.cli.arguments import build_parser
from mi_dl.config.reference import GENERAL, SECTIONS, Setting, groups_of

DOCS = Path(__file__).parent.parent / "docs"
_WIDTH = 120

_SETTINGS_INTRODUCTION = """\
# Settings

<!-- `make reference` writes this page from the docstrings of the settings' dataclasses. -->

This page lists every setting of a training run, with its type, default and meaning. \
`mi-dl train --help trainer` prints a section in the terminal. MI stands for myocardial \
infarction, and the [glossary](glossary.md) explains the other terms.

**A preset overrides many of the defaults on this page.** To see the values that a run would use, \
add `--print-config` to its command, as in `mi-dl train --config resnet --print-config`.

You can give a setting in three ways:

- On the command line, write `--trainer.max_epochs 5`. Write a list as `I,II` or `1-7`, and "no \
value" as `null`.

- In a YAML file, write `trainer: {max_epochs: 5}`, and give the file after a preset, as in \
`--config resnet --config mine.yaml`. A later config overrides only the settings that it names.

- In Python, pass a dictionary such as `{"trainer.max_epochs": 5}` to `mi_dl.train`.

A setting of the type *class* takes an import path, such as `torch.optim.SGD`. To pass arguments \
to the class, write `{class_path: torch.optim.SGD, init_args: {momentum: 0.9}}` instead. \
[Importing a class runs its code](own-parts.md#import-paths-run-code), so read a stranger's config \
before you use it."""

_COMMANDS_INTRODUCTION = """\
# Commands

<!-- `make reference` writes this page from mi_dl/cli/arguments.py. -->

This page lists every command of `mi-dl` with its arguments. `mi-dl COMMAND --help` prints the \
same in the terminal. The [settings](settings.md) of a training run have a page of their own, and \
the [glossary](glossary.md) explains the terms.

A command exits with the status 0 if all went well, with 1 if something was refused or failed, \
and with 2 if the command was used wrongly."""


def _wrapped(block: str) -> str:
    """A paragraph or a list item. No line ends inside a code span or a link."""
    if "\n" in block:
        return block
    joined = re.sub(r"`[^`]*`|\[[^]]*\]\(", lambda span: span[0].replace(" ", "\0"), block)
    # At the start of a line, "2. " would begin a list.
    joined = re.sub(r" (?=\d+\. )", "\0", joined)
    indent = "  " if block.startswith("- ") else ""
    lines = textwrap.wrap(
        joined, _WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(lines).replace("\0", " ")


def _page(introduction: str, blocks: Iterator[str]) -> str:
    return "\n\n".join(map(_wrapped, [*introduction.split("\n\n"), *blocks])) + "\n"


def _setting_item(one: Setting) -> str:
    default = f"; default {one.default}" if one.default else ""
    return f"- **`{one.key}`** ({one.type}{default}). {one.meaning}"


def _settings_blocks() -> Iterator[str]:
    for section in SECTIONS:
        yield "## General settings" if section == GENERAL else f"## {section}"
        for group in groups_of(section):
            if group.variant:
                yield f"### {group.variant}"
            yield from group.paragraphs
            yield from map(_setting_item, group.settings)


def command_parsers() -> dict[str, argparse.ArgumentParser]:
    # argparse has no public way to list a parser's arguments.
    (commands,) = (action for action in build_parser()._actions if action.dest == "command")
    return dict(commands.choices)


def _spelling(action: argparse.Action) -> str:
    """Such as `--fs HZ`, `--json` or `RUN ...`."""
    value = action.metavar or "|".join(map(str, action.choices or [action.dest.upper()]))
    value = {0: "", "?": f"[{value}]", "+": f"{value} ..."}.get(action.nargs, value)
    flags = [flag for flag in action.option_strings if flag.startswith("--")]
    return " ".join([*flags[:1], value]).strip()


def _commands_blocks() -> Iterator[str]:
    for name, parser in command_parsers().items():
        actions = [one for one in parser._actions if not isinstance(one, argparse._HelpAction)]
        required = [_spelling(action) for action in actions if action.required]
        yield f"## mi-dl {name}"
        yield parser.description
        yield f"```text\n{' '.join(['mi-dl', name, *required, '[OPTIONS]'])}\n```"
        for action in actions:
            # argparse needs a per cent sign doubled.
            yield f"- **`{_spelling(action)}`**: {action.help.replace('%%', '%')}"
        if parser.epilog:
            yield f"{parser.epilog} So does the [settings reference](settings.md)."


def pages() -> dict[Path, str]:
    return {
        DOCS / "settings.md": _page(_SETTINGS_INTRODUCTION, _settings_blocks()),
        DOCS / "commands.md": _page(_COMMANDS_INTRODUCTION, _commands_blocks()),
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8", newline="\n")
