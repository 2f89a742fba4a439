"""Whether explanations point at the leads that face the infarct, on PTB-XL.

python benchmarks/explanations.py DATA [--fold 10]    # DATA holds ptb-xl/

The records are those with one site, IMI or ASMI, that the trained model calls MI at that site. The
same records are then explained by the same graph with random weights. That does not fall to the
share of leads that face the site, because any network reacts most to the leads that differ most.
"""

import argparse
import hashlib
import json
import shutil
import tempfile
from itertools import cycle
from pathlib import Path

import numpy as np
import onnx
from onnx import numpy_helper

from mi_dl.archives.predictor import Predictor
from mi_dl.datasets.loading import DataSettings, load_cohort
from mi_dl.errors import RecordError
from mi_dl.inference.bundle import DESCRIPTION, GRAPH, Bundle, find_model
from mi_dl.inference.explanation import explain
from mi_dl.inference.predictor import analyse

FACING_LEADS = {"IMI": ("II", "III", "aVF"), "ASMI": ("V1", "V2", "V3", "V4")}
DRAWS = 30


def with_random_weights(model: Path, folder: Path, seed: int) -> Bundle:
    """A copy in which every convolution and dense layer is drawn anew, at its trained spread."""
    shutil.copytree(model, folder)
    graph, rng = onnx.load(folder / GRAPH), np.random.default_rng(seed)
    layers = [node for node in graph.graph.node if node.op_type in ("Conv", "Gemm", "MatMul")]
    learned = {name for node in layers for name in node.input[1:] if "/" in name}
    for tensor in graph.graph.initializer:
        if tensor.name in learned:
            trained = numpy_helper.to_array(tensor)
            drawn = rng.normal(0, trained.std(), trained.shape).astype(trained.dtype)
            tensor.CopyFrom(numpy_helper.from_array(drawn, tensor.name))
    onnx.save(graph, folder / GRAPH)
    description = json.loads((folder / DESCRIPTION).read_text())
    description["sha256"][GRAPH] = hashlib.sha256((folder / GRAPH).read_bytes()).hexdigest()
    (folder / DESCRIPTION).write_text(json.dumps(description))
    return Bundle(folder)


def correctly_localized(model: Path, root: Path, fold: int) -> dict[str, list[np.ndarray]]:
    """The median beats, by site."""
    predictor = Predictor.load(model)
    beats: dict[str, list[np.ndarray]] = {site: [] for site in FACING_LEADS}
    for entry in load_cohort(DataSettings(str(root), folds=(fold,))).entries:
        if entry.diagnosis.site not in beats:
            continue
        try:
            analysis = analyse(predictor, entry.read())
        except RecordError as error:
            print(f"refused: {error}")
            continue
        if analysis.prediction.site == entry.diagnosis.site:
            beats[entry.diagnosis.site].append(analysis.prepared.median_beat())
    return beats


def shares_in_facing_leads(bundles: list[Bundle], site: str, beats: list[np.ndarray]) -> np.ndarray:
    """How often the strongest lead faces the site: for the site's explanation, and detection's.

    The bundles take the beats in turn, as one draw of random weights has favourite leads.
    """
    hits = []
    for bundle, beat in zip(cycle(bundles), beats):
        explanation = explain(bundle, beat)
        both = explanation.attributions["site"][site], explanation.attributions["mi"]["MI"]
        hits.append([one.strongest_lead in FACING_LEADS[site] for one in both])
    return np.mean(hits, axis=0)


def share_without_a_model(bundle: Bundle, site: str, beats: list[np.ndarray]) -> float:
    """How often the lead that differs most from the controls' beat faces the site."""
    furthest = (np.array(beats) - bundle.reference_beat).std(axis=2).argmax(axis=1)
    leads = np.array(bundle.description.preprocessing.leads)
    return float(np.isin(leads[furthest], FACING_LEADS[site]).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder that holds ptb-xl/")
    parser.add_argument("--fold", type=int, default=10)
    parser.add_argument("--model", default="resnet-robust", help="a 12-lead model or run")
    arguments = parser.parse_args()
    model = find_model(arguments.model)
    trained = Bundle(model)
    by_site = correctly_localized(model, arguments.data / "ptb-xl", arguments.fold)

    print(f"{arguments.model}, fold {arguments.fold}: how often the strongest lead faces the site")
    print("| site | leads | records | weights | site explanation | detection explanation |")
    print("|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        random = [with_random_weights(model, Path(scratch, str(n)), n) for n in range(DRAWS)]
        for site, beats in by_site.items():
            start = f"| {site} | {', '.join(FACING_LEADS[site])} | {len(beats)} |"
            if not beats:
                print(f"{start} | | |")
                continue
            for weights, bundles in (("trained", [trained]), (f"random, {DRAWS} draws", random)):
                shares = shares_in_facing_leads(bundles, site, beats)
                print(f"{start} {weights} | {shares[0]:.0%} | {shares[1]:.0%} |", flush=True)
            plain = share_without_a_model(trained, site, beats)
            print(f"{start} none: the lead that differs most | {plain:.0%} | {plain:.0%} |")


if __name__ == "__main__":
    main()
