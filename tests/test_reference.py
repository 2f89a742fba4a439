"""The generated reference is complete, agrees with the dataclasses, and is up to date."""

from dataclasses import MISSING, fields
from pydoc import locate

import pytest

from docs_tools.reference_pages import command_parsers, pages
from mi_dl.cli.arguments import parse_arguments
from mi_dl.config.loading import flatten, load_config, preset_names
from mi_dl.config.reference import SECTIONS, VARIANTS, as_typed, groups_of
from mi_dl.features.registry import REPRESENTATIONS
from mi_dl.models.registry import MODELS

GROUPS = [(section, group) for section in SECTIONS for group in groups_of(section)]
KEYS = {one.key for _, group in GROUPS for one in group.settings}


def test_the_committed_pages_are_up_to_date():
    for path, text in pages().items():
        assert path.read_text(encoding="utf-8") == text, "Run `make reference`."


def test_every_section_representation_and_model_is_listed():
    for preset in preset_names():
        assert flatten(load_config(preset).to_dict()).keys() <= KEYS
    assert VARIANTS["features"] == {k: f"features.{path}" for k, path in REPRESENTATIONS.items()}
    assert {name: locate(f"mi_dl.{VARIANTS['model'][name]}") for name in MODELS} == MODELS


def default_of(field):
    value = field.default if field.default_factory is MISSING else field.default_factory()
    return None if value is MISSING else f"`{as_typed(value)}`"


def test_every_field_has_a_meaning_and_its_true_default():
    for section, group in GROUPS:
        if path := VARIANTS[section][group.variant] if group.variant else SECTIONS[section]:
            real = {field.name: default_of(field) for field in fields(locate(f"mi_dl.{path}"))}
            described = {one.key.rpartition(".")[2]: one.default for one in group.settings}
            assert described == real, f"Describe each field of {path} under Args."
            assert all(group.paragraphs), path
        assert all(one.meaning.endswith(".") for one in group.settings)


def test_every_argument_has_a_help_text():
    for name, parser in command_parsers().items():
        assert parser.format_help()
        assert not [action.dest for action in parser._actions if not action.help], name


@pytest.fixture
def train_help(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "100")

    def show(*topic, status=0):
        with pytest.raises(SystemExit) as stop:
            parse_arguments(["train", "--help", *topic])
        assert stop.value.code == status
        return "".join(capsys.readouterr())

    return show


def test_the_help_of_train_gives_type_default_and_meaning(train_help):
    assert "--trainer.max_epochs (integer; default 15)\n        Each stage trains" in train_help()
    assert "--trainer.compile (" in train_help("trainer")
    assert "--split.by (" not in train_help("trainer")
    everything = train_help("all")
    assert all(f"  --{key} (" in everything for key in KEYS)
    assert "trainer, calibration, all, not 'trainers'" in train_help("trainers", status=2)
