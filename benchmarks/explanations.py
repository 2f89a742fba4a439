"""Whether explanations point at the leads that face the infarct, on PTB-XL.

python benchmarks/explanations.py DATA [--fold 9]    # DATA holds ptb-xl/

The records are those with one site, IMI or ASMI, that the trained model calls MI at that site. The
same records are then explained by the same graph with random weights, which should know no anatomy.
"""

import argparse
import hashlib
import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
import onnx
from onnx import numpy_helper

from mi_dl.datasets.loading import DataSettings, load_cohort
from mi_dl.errors import RecordError
from mi_dl.inference.bundle import DESCRIPTION, GRAPH, Bundle, find_model
from mi_dl.inference.explanation import explain
from mi_dl.inference.predictor import Predictor, analyse

FACING_LEADS = {"IMI": ("II", "III", "aVF"), "ASMI": ("V1", "V2", "V3", "V4")}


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
        if entry.site not in beats:
            continue
        try:
            analysis = analyse(predictor, entry.read())
        except RecordError as error:
            print(f"refused: {error}")
            continue
        if analysis.prediction.site == entry.site:
            beats[entry.site].append(analysis.prepared.median_beat())
    return beats


def shares_in_facing_leads(bundle: Bundle, site: str, beats: list[np.ndarray]) -> np.ndarray:
    """How often the strongest lead faces the site: for the site's explanation, and detection's."""
    hits = []
    for beat in beats:
        explanation = explain(bundle, beat)
        both = explanation.sites[site], explanation.detection
        hits.append([one.strongest_lead in FACING_LEADS[site] for one in both])
    return np.mean(hits, axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder that holds ptb-xl/")
    parser.add_argument("--fold", type=int, default=9)
    parser.add_argument("--model", default="resnet", help="a 12-lead model or run")
    parser.add_argument("--draws", type=int, default=5, help="sets of random weights")
    arguments = parser.parse_args()
    model = find_model(arguments.model)
    beats = correctly_localized(model, arguments.data / "ptb-xl", arguments.fold)

    print(f"{arguments.model}, fold {arguments.fold}: the strongest lead faces the infarct in")
    print("| site | leads | records | weights | site explanation | detection explanation |")
    print("|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        random = [
            with_random_weights(model, Path(scratch, str(seed)), seed)
            for seed in range(arguments.draws)
        ]
        for site, leads in FACING_LEADS.items():
            start = f"| {site} | {', '.join(leads)} | {len(beats[site])} |"
            if not beats[site]:
                print(f"{start} | | |")
                continue
            trained = shares_in_facing_leads(Bundle(model), site, beats[site])
            print(f"{start} trained | {trained[0]:.0%} | {trained[1]:.0%} |", flush=True)
            if random:
                draws = np.array([shares_in_facing_leads(b, site, beats[site]) for b in random])
                cells = [f"{d.mean():.0%} ({d.min():.0%} to {d.max():.0%})" for d in draws.T]
                print(f"{start} random, {len(random)} draws | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
