"""Every command's arguments. Only the standard library is imported, so --help is instant."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mi_dl.about import NOTICE, __version__
from mi_dl.config.usual_names import usual_setting

_PRESETS = (
    "mmdcnn-compact; mmdcnn, resnet, resnet-vcg, and those three with -robust; wavelet-cnn; strip; "
    "superclasses; mees, obwfb, nonlinear, morphology (with an MLP) and those four with -paper "
    "(the paper's classifier). A further --config overrides the settings that it names."
)
_ANY_SETTING = (
    "Any setting can be given as --section.key VALUE, such as --split.by patient|record|beat|fold "
    "or --trainer.max_epochs 5. `mi-dl train --config PRESET --print-config` lists them all."
)
# For --help alone: `_take_settings` has read them before argparse looks.
_COMMON_SETTINGS = {
    "trainer.max_epochs": ("N", "for each stage"),
    "trainer.batch_size": ("N", "on each device"),
    "trainer.learning_rate": ("RATE", "the peak of the one-cycle schedule"),
    "trainer.seed": ("N", "of the weights, the order and the augmentation"),
    "trainer.init_from": ("RUN_OR_MODEL", "fine-tune it; or a shipped model's name"),
    "trainer.patience": ("N", "stop after so many epochs without a better validation loss"),
    "trainer.keep": ("last|best", "the epoch whose weights are used"),
    "trainer.devices": ("N", "train with DDP on so many"),
    "trainer.gpus": ("2,3", "or on these"),
    "trainer.fast_dev_run": ("true", "try every step once, and keep nothing"),
    "targets.NAME.given": ("TARGET", "learn NAME only where that binary target is positive"),
    "split.by": ("patient|fold|record|beat", "the last two leak patients, as in the papers"),
    "split.scheme": ("holdout|kfold|leave-one-out", "with --split.k for the number of folds"),
    "model.name": ("module.Class", "a network of your own, or a classifier of scikit-learn"),
    "features.name": ("NAME,module.function", "a built-in set, a function of yours, or both"),
    "data.covariates": ("age,sex", "give the model these too"),
}
_TAKE_SETTINGS = ("train", "evaluate", "calibrate", "features", "sweep", "grid")
Parser = argparse.ArgumentParser


def _positive(text: str) -> float:
    try:
        if 0 < (value := float(text)) < float("inf"):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a number above 0, not '{text}'")


def _share(text: str) -> float:
    try:
        if 0.001 <= (value := float(text)) <= 0.999:
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be 0.001 to 0.999, as 0.05 is for 5%, not '{text}'")


def _fold(text: str) -> int | str:
    if text != "all" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a fold's number or all, not '{text}'")
    return text if text == "all" else int(text)


def _units(text: str) -> str:
    known = {
        "mv": "mV",
        "uv": "uV",
        "\N{MICRO SIGN}v": "uV",
        "\N{GREEK SMALL LETTER MU}v": "uV",
        "v": "V",
    }
    return known.get(text.lower(), text)


def _add_data(parser: Parser) -> None:
    kinds = "PTB, PTB-XL, the Challenge 2021, or a manifest CSV; repeat it for several"
    parser.add_argument("--data.root", metavar="DIR", help=kinds)


def _add_config(parser: Parser, default: str | None = None, required: bool = False) -> None:
    parser.add_argument(
        "--config", metavar="PRESET_OR_FILE", action="append", required=required, help=_PRESETS
    )
    parser.set_defaults(default_config=default)
    _add_data(parser)
    parser.add_argument(
        "--target",
        "--targets",
        dest="targets",
        metavar="NAME",
        action="extend",
        type=lambda names: names.split(","),
        help="a column of labels to learn; repeat it for several. Default: mi and site, built in",
    )
    parser.add_argument(
        "--stages", choices=("two", "single"), help="single: one model for all classes"
    )


def _add_trust(parser: Parser) -> None:
    parser.add_argument(
        "--trust-code",
        action="store_true",
        help="import and run the code that a run or model names",
    )


def _add_predict(parser: Parser) -> None:
    add = parser.add_argument
    add(
        "files", nargs="+", metavar="FILE_OR_DIR", help="WFDB, DICOM, XML, SCP, EDF, arrays, tables"
    )
    add("--model", metavar="RUN_OR_MODEL", help="default: the shipped model that fits the leads")
    add("--fs", type=_positive, metavar="HZ", help="the sampling rate, if the file states none")
    add("--units", type=_units, choices=("mV", "uV", "V"), help="if the file states none")
    add("--leads", metavar="I,II,...", help="the names of unnamed columns, in order")
    add("--start", type=float, metavar="SECONDS", help="read from this time")
    add("--duration", type=_positive, metavar="SECONDS", help="read only this long")
    add("--window", type=_positive, metavar="SECONDS", help="a verdict for every so many seconds")
    add("--layout", choices=("3x4", "6x2"), help="of paper whose columns lie side by side")
    add("--age", type=_positive, metavar="YEARS", help="the patient's, in place of the file's")
    add("--sex", type=str.lower, choices=("female", "male"), help="likewise")
    add("--operating-point", choices=("balanced", "high-sensitivity"), default="balanced")
    add("--json", action="store_true", help="print one JSON object a line")
    add("--csv", type=Path, metavar="FILE", help="write a table; an interrupted batch then goes on")
    add("--report", type=Path, metavar="DIR", help="write an HTML page for each record")
    _add_trust(parser)


def _add_demo(parser: Parser) -> None:
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: checkpoints/demo-N")


def _add_doctor(parser: Parser) -> None:
    parser.add_argument("--trainer.accelerator", default="auto", metavar="auto|cpu|cuda|mps")
    parser.add_argument("--trainer.devices", metavar="N", help="also try DDP on so many")
    parser.add_argument("--trainer.gpus", metavar="2,3", help="or on these")
    parser.add_argument(
        "--trainer.precision", default="auto", metavar="auto|32-true|bf16-mixed|16-mixed"
    )


def _add_download(parser: Parser) -> None:
    parser.add_argument("data_set", choices=("ptb", "ptb-xl", "challenge"))
    parser.add_argument("folder", type=Path, metavar="DIR")
    parser.add_argument("--rate", type=int, choices=(100, 500), help="only one of PTB-XL's rates")
    parser.add_argument("--url", help="a mirror of physionet.org/files; also $MI_DL_DOWNLOAD_URL")


def _add_train(parser: Parser) -> None:
    _add_config(parser)
    parser.add_argument("--out", type=Path, metavar="RUN", help="default: checkpoints/PRESET")
    parser.add_argument("--name", help="what reports call the method; default: the config's name")
    parser.add_argument(
        "--transforms", metavar="LIST", help="modules before the network, as in [module.Class, ...]"
    )
    parser.add_argument("--resume", action="store_true", help="go on from where the run stopped")
    parser.add_argument("--print-config", action="store_true", help="print every setting and stop")
    _add_trust(parser)
    common = parser.add_argument_group(
        "the settings that are changed most, in place of the preset's"
    )
    for key, (value, meaning) in _COMMON_SETTINGS.items():
        common.add_argument(f"--{key}", metavar=value, help=meaning)


def _add_evaluate(parser: Parser) -> None:
    parser.add_argument("target", metavar="RUN_OR_MODEL", help="or a shipped model's name")
    _add_data(parser)
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: checkpoints/evaluation-N")
    parser.add_argument("--fold", type=_fold, metavar="N|all", help="of a k-fold run")
    parser.add_argument("--include-seen", action="store_true", help="score training patients too")
    parser.add_argument("--frank", choices=("measured", "kors"), help="where X, Y and Z come from")
    _add_trust(parser)


def _add_compare(parser: Parser) -> None:
    parser.add_argument("runs", nargs="+", type=Path, metavar="RUN")
    parser.add_argument(
        "--against", type=Path, metavar="RUN", help="one of them; default: the best"
    )
    parser.add_argument("--format", choices=("text", "markdown", "csv", "latex"), default="text")
    parser.add_argument(
        "--stage", metavar="NAME", help="a target; or detection, localization or cascade"
    )
    parser.add_argument("--level", choices=("beat", "record", "patient"), default="record")
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: checkpoints/comparison-N")


def _add_calibrate(parser: Parser) -> None:
    parser.add_argument("source", metavar="RUN_OR_MODEL", help="or a shipped model's name")
    parser.add_argument("--out", type=Path, metavar="DIR", required=True)
    _add_data(parser)
    parser.add_argument(
        "--target",
        metavar="NAME",
        action="append",
        help="repeat it for several; default: all but site",
    )
    parser.add_argument(
        "--prevalence",
        type=_share,
        metavar="SHARE",
        help="of the first target; default: the data's",
    )
    parser.add_argument(
        "--assumed-prevalence", type=_share, metavar="SHARE", help="if the model states none"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace a model that is there")
    _add_trust(parser)


def _add_export(parser: Parser) -> None:
    parser.add_argument("source", metavar="RUN_OR_MODEL", help="or a shipped model's name")
    parser.add_argument("--out", type=Path, metavar="DIR", required=True)
    parser.add_argument(
        "--fs", type=_positive, metavar="HZ", help="add record.onnx, for raw ECGs at this rate"
    )
    parser.add_argument(
        "--frank",
        choices=("measured", "kors"),
        help="measured: record.onnx takes X, Y and Z instead of the twelve leads",
    )
    parser.add_argument("--fold", type=_fold, metavar="N|all", help="of a k-fold run; default: 1")
    parser.add_argument("--overwrite", action="store_true", help="replace a model that is there")
    _add_trust(parser)


def _add_features(parser: Parser) -> None:
    _add_config(parser, required=True)
    parser.add_argument("--out", type=Path, metavar="FILE", required=True)
    parser.add_argument(
        "--statistics", type=Path, metavar="DIR", help="also write statistics.csv and box plots"
    )


def _add_sweep(parser: Parser) -> None:
    _add_config(parser, default="nonlinear-paper")
    parser.add_argument("--keep", metavar="N,N-M,...", help="numbers of features; default: all")
    parser.add_argument("--out", type=Path, metavar="FILE", required=True)


def _add_grid(parser: Parser) -> None:
    parser.add_argument(
        "grid",
        metavar="NAME_OR_FILE",
        help="a YAML file, or acharya2016, arif2012, karhade2021, sharma2015 or sharma2018",
    )
    _add_data(parser)
    parser.add_argument(
        "--out", type=Path, metavar="DIR", required=True, help="the same folder resumes a grid"
    )
    parser.add_argument("--trainer.gpus", metavar="0,1", help="each of these takes its own cells")
    parser.add_argument("--trainer.devices", metavar="N", help="or train so many cells at a time")


def _add_figures(parser: Parser) -> None:
    parser.add_argument("runs", nargs="+", type=Path, metavar="RUN", help="runs or evaluations")
    parser.add_argument("--out", type=Path, metavar="DIR", required=True)
    parser.add_argument("--format", choices=("pdf", "svg", "png"), default="pdf")


# The module in mi_dl.cli, what adds the arguments, and the summary.
_COMMANDS = {
    "demo": ("demonstration", _add_demo, "Train, export and predict on simulated ECGs, offline."),
    "predict": ("prediction", _add_predict, "Give the probability and site of MI."),
    "doctor": ("doctor", _add_doctor, "Check training and export on this machine's own device."),
    "download": (
        "downloading",
        _add_download,
        "Fetch a data set from PhysioNet, or resume doing so.",
    ),
    "train": ("runs", _add_train, "Train each stage, evaluate it and export the model."),
    "evaluate": ("runs", _add_evaluate, "Score a run or a model on patients that it has not seen."),
    "compare": ("comparing", _add_compare, "Rank runs and evaluations, with paired differences."),
    "grid": ("grids", _add_grid, "Train a run for each combination of settings; tabulate them."),
    "figures": ("figures", _add_figures, "Draw ROC curves and other figures for a manuscript."),
    "calibrate": ("calibrating", _add_calibrate, "Refit a copy of a model to your own patients."),
    "export": ("exporting", _add_export, "Write a checked ONNX model folder, for deployment."),
    "features": ("studies", _add_features, "Write a classical method's features as a CSV table."),
    "sweep": ("studies", _add_sweep, "Try each lead with each number of ranked features."),
}


def _build_parser(chosen: str | None) -> Parser:
    """With only the `chosen` command, if that is one, as a cold prediction counts milliseconds."""
    parser = Parser(
        prog="mi-dl",
        description="Detect and localize myocardial infarction in ECG and VCG recordings.",
        epilog=NOTICE,
    )
    parser.add_argument("--version", action="version", version=f"mi-dl {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name in [chosen] if chosen in _COMMANDS else _COMMANDS:
        module, add_arguments, summary = _COMMANDS[name]
        epilog = _ANY_SETTING if name in ("train", "features", "sweep", "grid") else None
        own = commands.add_parser(
            name, help=summary, description=summary, epilog=epilog, allow_abbrev=False
        )
        own.set_defaults(module=module)
        add_arguments(own)
    return parser


def _take_settings(parser: Parser, words: list[str]) -> tuple[list[str], dict[str, Any]]:
    """Separate `--section.key value` and `--section.key=value` from the other arguments."""
    rest, roots = [], []
    settings: dict[str, Any] = {}
    while words:
        word = words.pop(0)
        match = re.fullmatch(r"--([\w-]+\.[\w.-]+)(?:=(.*))?", word, flags=re.S)
        if match is None:
            rest.append(word)
            continue
        if match[2] is None and (not words or words[0].startswith("--")):
            parser.error(f"{word} needs a value")
        settings[match[1].replace("-", "_")] = words.pop(0) if match[2] is None else match[2]
        if match[1] == "data.root":
            roots.append(settings["data.root"])
    if len(roots) > 1:
        settings["data.root"] = roots
    return rest, settings


def parse_arguments(argv: Sequence[str]) -> argparse.Namespace:
    """The result's `settings` holds the dotted options, as text."""
    parser, words = _build_parser(argv[0] if argv else None), list(argv)
    settings: dict[str, Any] = {}
    if words and words[0] in _TAKE_SETTINGS:
        words, settings = _take_settings(parser, words)
    arguments, unknown = parser.parse_known_args(words or ["--help"])
    if unknown:
        meant = usual_setting(unknown[0].partition("=")[0]) if words[0] == "train" else None
        hint = f". Did you mean --{meant}?" if meant else ""
        parser.error(f"unrecognized arguments: {' '.join(unknown)}{hint}")
    if "config" in arguments:
        arguments.config = arguments.config or arguments.default_config
    for key in ("stages", "name", "targets", "transforms") if "config" in arguments else ():
        if getattr(arguments, key, None):
            settings[key] = getattr(arguments, key)
    arguments.settings = settings
    return arguments
