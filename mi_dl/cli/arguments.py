"""Every command's arguments. Only the standard library is imported, so --help is instant."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mi_dl.about import NOTICE, __version__
from mi_dl.config.usual_names import usual_setting

_PRESETS = (
    "A preset or a YAML file. The presets with a convolutional network are mmdcnn, resnet "
    "and resnet-vcg (each also with -robust), mmdcnn-compact, wavelet-cnn, strip and "
    "superclasses. Those with handcrafted features are mees, obwfb, nonlinear and morphology "
    "(each also with -paper, for the paper's own classifier). A further `--config` overrides "
    "only the settings that it names."
)
_ANY_SETTING = (
    "Any setting can be given as `--section.key VALUE`, such as `--split.by patient` or "
    "`--trainer.max_epochs 5`. `mi-dl train --help all` describes them all."
)
_RUN_OR_MODEL = "A run folder, a model folder or the name of a pretrained model."
_RUNS = "Run folders, or folders that `mi-dl evaluate` has written."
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


class _TrainHelp(argparse.Action):
    """Reading the settings' docstrings takes time, so it waits until help is asked for."""

    def __call__(
        self, parser: Parser, namespace: argparse.Namespace, topic: Any, option: str | None = None
    ) -> None:
        from mi_dl.cli import settings_help

        if topic is None:
            print(parser.format_help(), settings_help.common_settings(), sep="\n")
        elif topic in settings_help.TOPICS:
            print(settings_help.settings_in(topic))
        else:
            parser.error(f"--help takes one of {', '.join(settings_help.TOPICS)}, not '{topic}'")
        parser.exit()


def _add_data(parser: Parser, remark: str = "") -> None:
    kinds = (
        "A folder of PTB, PTB-XL or the PhysioNet Challenge 2021, or a manifest, which is a table "
        "of your own recordings. Repeat the option to combine data sets."
    )
    parser.add_argument("--data.root", metavar="DIR", help=f"{kinds} {remark}".strip())


def _add_config(parser: Parser, default: str | None = None, required: bool = False) -> None:
    parser.add_argument(
        "--config",
        metavar="PRESET_OR_FILE",
        action="append",
        required=required,
        help=f"{_PRESETS} The default is {default}." if default else _PRESETS,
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
        help="A label to learn, which is a column of your table. Repeat the option for several. "
        "By default the targets are the config's, usually the built-in `mi` and `site`.",
    )
    parser.add_argument(
        "--stages",
        choices=("two", "single"),
        help="`two`, the default, trains one model that detects MI and another that finds its "
        "site. `single` trains one model for all classes.",
    )


def _add_trust(parser: Parser) -> None:
    parser.add_argument(
        "--trust-code",
        action="store_true",
        help="Import and run the Python code that a run or model names, such as its own network "
        "or feature functions. Use it only for code that you trust.",
    )


def _add_overwrite(parser: Parser) -> None:
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help="Replace a model that is already in the output folder.",
    )


def _add_predict(parser: Parser) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE_OR_DIR",
        help="The recordings, or folders to search for them. They may be WFDB, DICOM, XML, "
        "SCP-ECG or EDF files, arrays or tables.",
    )
    parser.add_argument(
        "--model",
        metavar="RUN_OR_MODEL",
        help="A run folder, a model folder or the name of a pretrained model. By default each "
        "recording gets the pretrained model that fits its leads.",
    )
    parser.add_argument(
        "--fs", type=_positive, metavar="HZ", help="The sampling rate, for a file that states none."
    )
    parser.add_argument(
        "--units",
        type=_units,
        choices=("mV", "uV", "V"),
        help="The unit of amplitude, for a file that states none.",
    )
    parser.add_argument(
        "--leads",
        metavar="I,II,...",
        help="The name of each column, in order, for a file that does not name its leads. Write "
        "`skip` for a column to leave out.",
    )
    parser.add_argument(
        "--start", type=float, metavar="SECONDS", help="Read each recording from this time on."
    )
    parser.add_argument(
        "--duration",
        type=_positive,
        metavar="SECONDS",
        help="Read only this many seconds of each recording.",
    )
    parser.add_argument(
        "--window",
        type=_positive,
        metavar="SECONDS",
        help="Cut a long recording into windows of this length, from 5 to 3600 seconds, and give "
        "a prediction for each. This also looks for ST episodes.",
    )
    parser.add_argument(
        "--layout",
        choices=("3x4", "6x2"),
        help="The layout of a digitised paper ECG in which all leads start at the first sample, "
        "although its columns were recorded one after another.",
    )
    parser.add_argument(
        "--age",
        type=_positive,
        metavar="YEARS",
        help="The patient's age. It replaces any age in the file.",
    )
    parser.add_argument(
        "--sex",
        type=str.lower,
        choices=("female", "male"),
        help="The patient's sex. It replaces any sex in the file.",
    )
    parser.add_argument(
        "--operating-point",
        choices=("balanced", "high-sensitivity"),
        default="balanced",
        help="The threshold to use. At `balanced`, the default, sensitivity and specificity are "
        "about equal. `high-sensitivity` misses fewer cases and raises more false alarms.",
    )
    parser.add_argument(
        "--json",
        action="store_true",
        help="Print each prediction as a JSON object on a line of its own.",
    )
    parser.add_argument(
        "--csv",
        type=Path,
        metavar="FILE",
        help="Write the predictions to this table. If the command is interrupted, running it "
        "again continues where it stopped.",
    )
    parser.add_argument(
        "--report",
        type=Path,
        metavar="DIR",
        help="Write an HTML report on each recording into this folder.",
    )
    _add_trust(parser)


def _add_demo(parser: Parser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="The folder for the simulated ECGs and the results. By default it is a new folder "
        "`checkpoints/demo-N`.",
    )
    parser.add_argument(
        "--files-only",
        action="store_true",
        help="Only write the simulated ECGs and their table, which the manual's examples use.",
    )


def _add_doctor(parser: Parser) -> None:
    parser.add_argument(
        "--trainer.accelerator",
        default="auto",
        metavar="auto|cpu|cuda|mps",
        help="The kind of device to check. `auto`, the default, takes a GPU if there is one.",
    )
    parser.add_argument(
        "--trainer.devices",
        metavar="N",
        help="Also check distributed training (DDP) on this many devices.",
    )
    parser.add_argument(
        "--trainer.gpus",
        metavar="2,3",
        help="Check these CUDA devices, with distributed training if there are several.",
    )
    parser.add_argument(
        "--trainer.precision",
        default="auto",
        metavar="auto|32-true|bf16-mixed|16-mixed",
        help="The floating-point precision to check. `auto`, the default, takes the one that "
        "training would choose.",
    )


def _add_download(parser: Parser) -> None:
    parser.add_argument(
        "data_set",
        choices=("ptb", "ptb-xl", "challenge"),
        help="The data set: PTB, PTB-XL or the PhysioNet Challenge 2021.",
    )
    parser.add_argument("folder", type=Path, metavar="DIR", help="The folder to download into.")
    parser.add_argument(
        "--rate",
        type=int,
        choices=(100, 500),
        help="Download PTB-XL at only this sampling rate, in Hz. By default both are fetched.",
    )
    parser.add_argument(
        "--url",
        help="The address of a mirror of `physionet.org/files`. The environment variable "
        "`MI_DL_DOWNLOAD_URL` does the same.",
    )


def _add_train(parser: Parser) -> None:
    parser.add_argument(
        "-h",
        "--help",
        action=_TrainHelp,
        nargs="?",
        default=argparse.SUPPRESS,
        metavar="SECTION",
        help="Show this help and exit. With a section, such as `trainer`, or with `all`, show its "
        "settings instead.",
    )
    _add_config(parser)
    parser.add_argument(
        "--out",
        type=Path,
        metavar="RUN",
        help="The run folder. By default it is `checkpoints/NAME`, with the method's name.",
    )
    parser.add_argument(
        "--name", help="The name of the method in reports. By default it is the config's name."
    )
    parser.add_argument(
        "--transforms",
        metavar="LIST",
        help="Modules that change each batch before the network sees it, as in "
        "`[mi_dl.transforms.ZScore]`.",
    )
    parser.add_argument(
        "--resume",
        action="store_true",
        help="Continue an interrupted run from its last checkpoint. With `--config`, a run that "
        "does not exist yet is started.",
    )
    parser.add_argument(
        "--print-config",
        action="store_true",
        help="Print the value of every setting as YAML, and do not train.",
    )
    _add_trust(parser)


def _add_evaluate(parser: Parser) -> None:
    parser.add_argument("target", metavar="RUN_OR_MODEL", help=_RUN_OR_MODEL)
    _add_data(parser, "By default a run is scored on its own test set.")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="The folder for the results. By default it is a new folder "
        "`checkpoints/evaluation-N`.",
    )
    parser.add_argument(
        "--fold",
        type=_fold,
        metavar="N|all",
        help="Which fold's model of a k-fold run to score. By default every fold is scored on the "
        "run's own data, and fold 1 on other data. On other data, `all` averages the folds' "
        "models.",
    )
    parser.add_argument(
        "--include-seen",
        action="store_true",
        help="Also score the patients that the model has seen in training or calibration. The "
        "metrics then overstate how well it does on new patients.",
    )
    parser.add_argument(
        "--frank",
        choices=("measured", "kors"),
        help="Where the leads X, Y and Z come from. `measured` takes recorded ones where there "
        "are any, and `kors` estimates them from the standard leads. By default the model's "
        "own setting holds.",
    )
    _add_trust(parser)


def _add_compare(parser: Parser) -> None:
    parser.add_argument("runs", nargs="+", type=Path, metavar="RUN", help=_RUNS)
    parser.add_argument(
        "--against",
        type=Path,
        metavar="RUN",
        help="The one of those runs that each other run is compared with. By default it is the "
        "best one.",
    )
    parser.add_argument(
        "--format",
        choices=("text", "markdown", "csv", "latex"),
        default="text",
        help="The format of the printed tables. The default is `text`.",
    )
    parser.add_argument(
        "--stage",
        metavar="NAME",
        help="Compare only this target, or only `detection`, `localization` or `cascade`, which "
        "is both stages together. By default all are compared.",
    )
    parser.add_argument(
        "--level",
        choices=("beat", "record", "patient"),
        default="record",
        help="The unit that the metrics count. The default is `record`.",
    )
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="The folder for the tables and the report. By default it is a new folder "
        "`checkpoints/comparison-N`.",
    )


def _add_calibrate(parser: Parser) -> None:
    parser.add_argument("source", metavar="RUN_OR_MODEL", help=_RUN_OR_MODEL)
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        required=True,
        help="The folder for the calibrated copy of the model.",
    )
    _add_data(parser, "The probabilities and thresholds are fitted to these labelled records.")
    parser.add_argument(
        "--target",
        metavar="NAME",
        action="append",
        help="A target to calibrate. Repeat the option for several. By default all targets but "
        "`site` are calibrated.",
    )
    parser.add_argument(
        "--prevalence",
        type=_share,
        metavar="SHARE",
        help="The share of your patients in whom the first target is positive, such as 0.05 for "
        "5%%. By default it is the share in the data.",
    )
    parser.add_argument(
        "--assumed-prevalence",
        type=_share,
        metavar="SHARE",
        help="The prevalence that the model's probabilities assume now. It is needed only if the "
        "model states none and you give no data.",
    )
    _add_overwrite(parser)
    _add_trust(parser)


def _add_export(parser: Parser) -> None:
    parser.add_argument("source", metavar="RUN_OR_MODEL", help=_RUN_OR_MODEL)
    parser.add_argument(
        "--out", type=Path, metavar="DIR", required=True, help="The model folder to write."
    )
    parser.add_argument(
        "--fs",
        type=_positive,
        metavar="HZ",
        help="Also write `record.onnx`, a graph that takes a raw ECG at this sampling rate.",
    )
    parser.add_argument(
        "--frank",
        choices=("measured", "kors"),
        help="For a model of the leads X, Y and Z: with `measured`, `record.onnx` takes those "
        "three leads. With `kors`, the default, it takes the twelve standard leads and "
        "estimates them.",
    )
    parser.add_argument(
        "--fold",
        type=_fold,
        metavar="N|all",
        help="Which fold's model of a k-fold run to export. `all` averages the folds in one "
        "model. The default is 1.",
    )
    _add_overwrite(parser)
    _add_trust(parser)


def _add_features(parser: Parser) -> None:
    _add_config(parser, required=True)
    parser.add_argument(
        "--out",
        type=Path,
        metavar="FILE",
        required=True,
        help="The CSV table to write, with a row for each beat.",
    )
    parser.add_argument(
        "--statistics",
        type=Path,
        metavar="DIR",
        help="Also test how each feature differs between the classes, and write `statistics.csv` "
        "and box plots into this folder.",
    )


def _add_sweep(parser: Parser) -> None:
    _add_config(parser, default="nonlinear-paper")
    parser.add_argument(
        "--keep",
        metavar="N,N-M,...",
        help="The numbers of best-ranked features to try, as in `5,10,20-25`. By default every "
        "number is tried.",
    )
    parser.add_argument(
        "--out",
        type=Path,
        metavar="FILE",
        required=True,
        help="The CSV table to write. A chart is written beside it.",
    )


def _add_grid(parser: Parser) -> None:
    parser.add_argument(
        "grid",
        metavar="NAME_OR_FILE",
        help="A YAML file that describes the grid, or the name of a paper's grid: acharya2016, "
        "arif2012, karhade2021, sharma2015 or sharma2018.",
    )
    _add_data(parser)
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        required=True,
        help="The folder for the runs and the tables. Give the same folder again to resume an "
        "interrupted grid.",
    )
    parser.add_argument(
        "--trainer.gpus",
        metavar="0,1",
        help="Train several runs at a time, one on each of these CUDA devices.",
    )
    parser.add_argument("--trainer.devices", metavar="N", help="Train this many runs at a time.")


def _add_figures(parser: Parser) -> None:
    parser.add_argument("runs", nargs="+", type=Path, metavar="RUN", help=_RUNS)
    parser.add_argument(
        "--out", type=Path, metavar="DIR", required=True, help="The folder for the figures."
    )
    parser.add_argument(
        "--format",
        choices=("pdf", "svg", "png"),
        default="pdf",
        help="The figures' file format. The default is `pdf`.",
    )


# The module in mi_dl.cli, what adds the arguments, and the summary.
_COMMANDS = {
    "demo": ("demonstration", _add_demo, "Train, export and predict on simulated ECGs, offline."),
    "predict": ("prediction", _add_predict, "Predict myocardial infarction (MI) and its site."),
    "doctor": ("doctor", _add_doctor, "Check training and export on this machine's own device."),
    "download": (
        "downloading",
        _add_download,
        "Download a data set from PhysioNet, or resume a download.",
    ),
    "train": ("runs", _add_train, "Train a model, evaluate it and export it."),
    "evaluate": ("runs", _add_evaluate, "Score a run or a model on patients that it has not seen."),
    "compare": ("comparing", _add_compare, "Rank runs and evaluations, with paired differences."),
    "grid": ("grids", _add_grid, "Train each combination of settings, and tabulate the results."),
    "figures": ("figures", _add_figures, "Draw ROC curves and other figures for a manuscript."),
    "calibrate": (
        "calibrating",
        _add_calibrate,
        "Fit a model's probabilities and thresholds to your patients.",
    ),
    "export": ("exporting", _add_export, "Write a checked ONNX model folder, for deployment."),
    "features": (
        "studies",
        _add_features,
        "Write the handcrafted features of each beat to a CSV table.",
    ),
    "sweep": (
        "studies",
        _add_sweep,
        "Score each lead with each number of its best-ranked features.",
    ),
}


def build_parser(chosen: str | None = None) -> Parser:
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
            name,
            help=summary,
            description=summary,
            epilog=epilog,
            allow_abbrev=False,
            add_help=name != "train",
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
    parser, words = build_parser(argv[0] if argv else None), list(argv)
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
