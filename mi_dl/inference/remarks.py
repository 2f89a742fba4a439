"""What the terminal and the report say beside a prediction."""

from mi_dl.inference.prediction import Prediction
from mi_dl.targets.cells import label_cell
from mi_dl.targets.infarction import BUILT_IN

AMBULATORY_REMARK = (
    "The prediction of MI is not valid for the few leads of a Holter recorder or monitor. Use the "
    "ST episodes instead."
)
LONG_WINDOW_REMARK = (
    "The window is too long to tell whether there are short ST episodes, since one of under half a "
    "window does not move its ST level. Use a window of 30 s or less, such as --window 10."
)
QRS_REMARK = "the QRS width changes too, as with pacing or a block that comes and goes"


def st_remark(prediction: Prediction) -> str | None:
    if not prediction.st_elevation:
        return None
    text = f"ST ELEVATION in {', '.join(prediction.st_elevation)} meets the guideline's cut-offs"
    if prediction.mi is False:
        text += ", although the model finds no MI. Do not take this ECG for a negative one"
    return text + "."


def mimic_remark(prediction: Prediction) -> str | None:
    if not prediction.mimics:
        return None
    text = (
        f"Caution: the model also finds {' and '.join(prediction.mimics)}, which can pass for an "
        "infarct or hide one"
    )
    return text + (", and can raise the ST segment by itself." if prediction.st_elevation else ".")


def own_labels(prediction: Prediction) -> dict[str, str]:
    """Each of the user's own targets that applies, with its label in words."""
    own = {
        n: label
        for n, label in prediction.labels.items()
        if n not in BUILT_IN and label is not None
    }
    words = {True: "positive", False: "negative"}
    return {
        name: words[label] if isinstance(label, bool) else str(label_cell(label))
        for name, label in own.items()
    }
