"""Every setting's type, default and meaning, for `--help` and the manual.

They are read from the dataclasses' source. Importing those would load NumPy and torch, which takes
seconds, and the light install has no torch.
"""

import ast
import re
from functools import cache
from pathlib import Path
from typing import NamedTuple

_PACKAGE = Path(__file__).parent.parent
_CONFIG = "config.settings.Config"
GENERAL = "general"
_TOP_LEVEL = ("name", "stages", "targets", "transforms")
# The dataclass of each section. Without one, the section's `name` chooses among the VARIANTS.
SECTIONS = {
    GENERAL: None,
    "data": "datasets.loading.DataSettings",
    "targets": "targets.settings.TargetSettings",
    "split": "config.split_settings.SplitSettings",
    "preprocess": "features.preprocessing.Preprocessing",
    "features": None,
    "selection": "config.selection_settings.SelectionSettings",
    "model": None,
    "augment": "config.augment_settings.AugmentSettings",
    "trainer": "config.trainer_settings.TrainerSettings",
    "calibration": "evaluation.calibration.CalibrationSettings",
}
VARIANTS = {
    "features": {
        "waveform": "features.waveform.Waveform",
        "mvmd": "features.mvmd_modes.MvmdModes",
        "wavelet": "features.wavelet_bands.WaveletBands",
        "mees": "features.mees.Mees",
        "obwfb": "features.obwfb.Obwfb",
        "nonlinear": "features.nonlinear.Nonlinear",
        "morphology": "features.morphology.Morphology",
    },
    "model": {
        "mmdcnn": "models.mmdcnn.MMDCNNSettings",
        "mmdcnn-compact": "models.compact_mmdcnn.CompactMMDCNNSettings",
        "resnet": "models.resnet.ResNetSettings",
        "strip-resnet": "models.strip_resnet.StripResNetSettings",
        "mlp": "models.mlp.MLPSettings",
        "knn": "models.classical.Knn",
        "svm": "models.classical.Svm",
        "A network of your own": "models.imported.ImportedSettings",
        "A scikit-learn classifier": "models.estimators.Estimator",
    },
}
_TYPE_WORDS = {
    "int": "integer",
    "float": "number",
    "str": "text",
    "bool": "true or false",
    "None": "null",
    "ClassPath": "class",
    "Mapping": "mapping",
    "dict": "mapping",
    # In a config these two are chosen by their `name`.
    "Representation": "text or list of text",
    "ModelSettings": "text",
}
_PLURALS = {"integer": "integers", "number": "numbers", "class": "classes", "text": "text"}


class Setting(NamedTuple):
    """All four are Markdown. `default` is None if the dataclass gives none."""

    key: str
    type: str
    default: str | None
    meaning: str


class Group(NamedTuple):
    """The settings of one dataclass. `variant` is its name, if its section has several."""

    variant: str | None
    paragraphs: list[str]
    settings: list[Setting]


@cache
def _statements(module: str) -> list[ast.stmt]:
    path = _PACKAGE.joinpath(*module.split(".")).with_suffix(".py")
    return ast.parse(path.read_bytes()).body


def _definition(module: str, name: str) -> tuple[str, ast.ClassDef | ast.expr | None]:
    """The module that defines a name, and the class or the value. None if it is not ours."""
    for statement in _statements(module):
        match statement:
            case ast.ClassDef() if statement.name == name:
                return module, statement
            case ast.Assign(targets=[ast.Name(id=assigned)]) if assigned == name:
                return module, statement.value
            case ast.ImportFrom(module=str(source)) if source.startswith("mi_dl."):
                if any(alias.name == name for alias in statement.names):
                    return _definition(source.removeprefix("mi_dl."), name)
    return module, None


def as_typed(value: object) -> str:
    """A value as a user would write it on the command line."""
    if isinstance(value, tuple):
        return ",".join(map(as_typed, value)) or "[]"
    if isinstance(value, float):
        return f"{value:g}"
    if isinstance(value, bool):
        return str(value).lower()
    return "null" if value is None else str(value)


def _alternatives(module: str, hint: ast.AST | None) -> list[str]:
    match hint:
        case ast.BinOp(left=left, right=right):
            return _alternatives(module, left) + _alternatives(module, right)
        case ast.Subscript(value=ast.Name(id="Literal"), slice=choices):
            values = ast.literal_eval(choices)
            return [f"`{value}`" for value in (values if isinstance(values, tuple) else [values])]
        case ast.Subscript(value=ast.Name(id="tuple"), slice=ast.Tuple(elts=[item, _])):
            return [f"list of {_PLURALS[word]}" for word in _alternatives(module, item)]
        case ast.Subscript(value=container):
            return _alternatives(module, container)
        case ast.Name(id=name) if name not in _TYPE_WORDS:
            return _alternatives(*_definition(module, name))
        case ast.Name() | ast.Constant():
            return [_TYPE_WORDS[ast.unparse(hint)]]
    raise TypeError(f"{module} has a setting whose type cannot be put into words.")


def _type(module: str, hint: ast.expr) -> str:
    *others, last = _alternatives(module, hint)
    return f"{', '.join(others)} or {last}" if others else last


def _default(module: str, value: ast.AST | None) -> str | None:
    match value:
        case ast.Name(id=name):
            return _default(*_definition(module, name))
        case ast.Call():  # field(default_factory=dict)
            return "`{}`"
        case ast.expr():
            return f"`{as_typed(ast.literal_eval(value))}`"
    return None


def _read_docstring(node: ast.ClassDef) -> tuple[list[str], dict[str, str]]:
    """Its paragraphs, and the meaning of each name under `Args:`."""
    description, _, arguments = (ast.get_docstring(node) or "").partition("\nArgs:\n")
    paragraphs = [" ".join(text.split()) for text in description.strip().split("\n\n")]
    entries = re.findall(r"^ {4}(\w+): (.*(?:\n {8}.*)*)", arguments, flags=re.M)
    return paragraphs, {name: " ".join(text.split()) for name, text in entries}


def _read_class(module: str, name: str) -> tuple[list[str], list[Setting]]:
    """The docstring's paragraphs, and the class's own fields followed by those it inherits."""
    module, node = _definition(module, name)
    if not isinstance(node, ast.ClassDef):
        return [], []
    paragraphs, meanings = _read_docstring(node)
    settings = []
    for field in node.body:
        if isinstance(field, ast.AnnAssign) and "ClassVar" not in ast.unparse(field.annotation):
            key = ast.unparse(field.target)
            if key in meanings:
                kind, default = _type(module, field.annotation), _default(module, field.value)
                settings.append(Setting(key, kind, default, meanings[key]))
    for base in node.bases:
        settings += _read_class(module, ast.unparse(base))[1]
    return paragraphs, settings


def _group(path: str, prefix: str, variant: str | None = None) -> Group:
    paragraphs, settings = _read_class(*path.rsplit(".", 1))
    return Group(variant, paragraphs, [one._replace(key=prefix + one.key) for one in settings])


def groups_of(section: str) -> list[Group]:
    """The settings of one of the SECTIONS. Those of its variants come after its own."""
    if path := SECTIONS[section]:
        return [_group(path, "targets.NAME." if section == "targets" else f"{section}.")]
    of_config = {one.key: one for one in _group(_CONFIG, "").settings}
    if section == GENERAL:
        return [Group(None, [], [of_config[key] for key in _TOP_LEVEL])]
    choice = of_config[section]._replace(key=f"{section}.name")
    variants = [_group(path, f"{section}.", name) for name, path in VARIANTS[section].items()]
    return [Group(None, [], [choice]), *variants]


def setting(key: str) -> Setting:
    """The first setting that has this dotted key."""
    groups = groups_of(key.partition(".")[0])
    return next(one for group in groups for one in group.settings if one.key == key)
