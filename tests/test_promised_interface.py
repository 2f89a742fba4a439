"""Hold the code to promised_interface.txt, so that a release cannot break a user's program."""

import inspect
from dataclasses import fields, is_dataclass

import pytest
import torch
from promised_names import PROMISED, arguments_of, find, owner_of

import mi_dl

# Arguments for the classes that set some of their attributes only in `__init__`.
SMALL = {
    "BeatDataModule": ("resnet",),
    "StageModule": (torch.nn.Identity(),),
    "MMDCNN": ((3, 200), 2),
    "CompactMMDCNN": ((3, 200), 2),
    "ResNet": ((3, 64), 2),
    "MLP": ((3,), 2),
}


def public_names(module, prefix=""):
    for name in module.__all__:
        if inspect.ismodule(value := getattr(module, name)):
            yield from public_names(value, f"{prefix}{name}.")
        else:
            yield prefix + name


def test_every_public_name_is_listed_and_stays_public():
    listed = {name for name in PROMISED if hasattr(owner_of(name), "__all__")}
    assert set(public_names(mi_dl)) == listed


@pytest.mark.parametrize("name", [name for name in PROMISED if PROMISED[name] is None])
def test_a_promised_class_or_attribute_exists(name):
    owner, attribute = owner_of(name), name.rpartition(".")[2]
    if is_dataclass(owner):
        assert attribute in [field.name for field in fields(owner)]
    elif owner.__name__ in SMALL:
        assert attribute in dir(owner(*SMALL[owner.__name__]))
    else:
        find(name)


@pytest.mark.parametrize("name", [name for name in PROMISED if PROMISED[name] is not None])
def test_promised_arguments_keep_their_names_places_and_defaults(name):
    promised, actual = PROMISED[name].parameters, arguments_of(name)
    for place, (key, argument) in enumerate(promised.items()):
        assert key in actual, f"{key} is gone"
        assert actual[key].kind == argument.kind, f"{key} is passed in another way"
        assert actual[key].default == argument.default, f"{key} has another default"
        if argument.kind == argument.POSITIONAL_OR_KEYWORD:
            assert list(actual).index(key) == place, f"{key} has moved"
    # This fails if the code has gained an argument that a caller must give.
    inspect.Signature(list(actual.values())).bind(
        **{key: None for key, one in promised.items() if one.default is one.empty}
    )
