"""Rebuild mi_dl/quality/beat_network.npy, the network behind the checks of wiring and gain.

Usage: python benchmarks/train_beat_network.py DATA [--beats FILE.npz]
DATA holds ptb-xl/. Folds 1-7 train the network and fold 8 sets its thresholds.
"""

import argparse
import csv
import io
from contextlib import suppress
from itertools import compress
from pathlib import Path

import numpy as np
import torch
from torch import nn

from mi_dl.datasets.injury import injure
from mi_dl.dsp.filters import Spectrum
from mi_dl.dsp.r_peaks import locate_r_peaks
from mi_dl.errors import RecordError
from mi_dl.quality import beat_network as net
from mi_dl.quality.findings import Notice
from mi_dl.quality.inspection import Inspection
from mi_dl.records.leads import select_leads
from mi_dl.records.reader import read_record
from mi_dl.records.record import Record
from mi_dl.storage import write_bytes
from mi_dl.targets.infarction import TEN_SITES

STEPS, BATCH = 9000, 128
CHANNELS, HIDDEN = (48, 64, 64), 112
# Every so-manieth record also gets a copy with an acute injury, which is no fault.
INJURED_EVERY = 5
# In ms, with room to shift and stretch the beat.
WIDE_OFFSETS = np.arange(-380, 510, net.STEP_MS)
# How often each wiring is shown, and the share of true ECGs on which it may be named.
SHOWN = {None: 12, Notice.POLARITY: 3, Notice.ARMS: 2, Notice.LEFT_ARM_AND_LEG: 7}
SHOWN |= {Notice.RIGHT_ARM_AND_LEG: 2, Notice.CHEST_REVERSED: 0.5}
SHOWN |= {(a, b): 1.5 if int(b[1]) - int(a[1]) == 1 else 0.4 for a, b in net.CHEST_PAIRS}
FALSE_ALARMS = {
    (Notice.POLARITY,): 0.001,
    (Notice.ARMS,): 0.002,
    (Notice.LEFT_ARM_AND_LEG,): 0.004,
    (Notice.RIGHT_ARM_AND_LEG,): 0.002,
    (Notice.CHEST_REVERSED, *net.CHEST_PAIRS): 0.007,
}
# Whatever the validation fold allows, a fault must be this much likelier than none.
LEAST_LOG_ODDS = 2.0


def wiring_matrix(wiring: Notice | tuple[str, str] | None) -> np.ndarray:
    """What a wiring makes of I, II and V1-V6."""
    matrix = np.eye(8, dtype=np.float32)
    limbs = {
        Notice.ARMS: [[-1, 0], [-1, 1]],
        Notice.LEFT_ARM_AND_LEG: [[0, 1], [1, 0]],
        Notice.RIGHT_ARM_AND_LEG: [[1, -1], [0, -1]],
    }
    if wiring in limbs:
        matrix[:2, :2] = limbs[wiring]
    elif wiring in net.CHEST_PAIRS:
        rows = [net.LEADS.index(lead) for lead in wiring]
        matrix[rows] = matrix[rows[::-1]]
    elif wiring == Notice.CHEST_REVERSED:
        matrix[2:] = matrix[:1:-1].copy()
    return -matrix if wiring == Notice.POLARITY else matrix


def wide_beat(record: Record, peaks: np.ndarray) -> np.ndarray:
    spectrum = Spectrum(select_leads(record, net.LEADS).signal, record.fs)
    return net.typical_beat(spectrum, peaks, np.eye(8, dtype=np.float32), WIDE_OFFSETS)


def collect_beats(root: Path) -> dict[str, np.ndarray]:
    with (root / "ptbxl_database.csv").open(encoding="utf-8") as table:
        rows = [row for row in csv.DictReader(table) if int(row["strat_fold"]) <= 8]
    rng = np.random.default_rng(0)
    beats: dict[str, list[np.ndarray]] = {"training": [], "validation": []}
    for index, row in enumerate(rows):
        record = read_record(root / row["filename_lr"])
        peaks = locate_r_peaks(record.signal, record.fs)
        if len(peaks) < 5 or row["electrodes_problems"] or not np.ptp(record.signal, axis=1).all():
            continue
        role = "validation" if row["strat_fold"] == "8" else "training"
        beats[role].append(wide_beat(record, peaks))
        if role == "training" and index % INJURED_EVERY == 0:
            with suppress(RecordError):
                site = str(rng.choice(TEN_SITES))
                spectrum = Spectrum(record.signal, record.fs)
                found = Inspection(record, peaks, record, record, peaks, False, spectrum)
                injured = injure(found, site, rng)
                beats[role].append(wide_beat(injured, peaks))
    return {role: np.stack(found) for role, found in beats.items()}


def draw_leads(count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, 8) booleans: mostly all leads, else a usual set or any at all."""
    usual = np.array([[1] * 8, [1, 1] + [0] * 6, [1] + [0] * 7, [0, 1] + [0] * 6], bool)
    kinds = rng.choice(5, count, p=[0.64, 0.06, 0.04, 0.04, 0.22])
    present = rng.random((count, 8)) < rng.uniform(0.1, 1, (count, 1))
    present[np.arange(count), rng.integers(8, size=count)] = True
    return np.where(kinds[:, None] < 4, usual[kinds.clip(max=3)], present)


def draw_batch(beats: np.ndarray, rng: np.random.Generator) -> list[torch.Tensor]:
    """Shapes, log sizes, wirings, and the wirings that each one's leads allow."""
    present = draw_leads(BATCH, rng)
    possible = np.array([net.possible_wirings(tuple(compress(net.LEADS, own))) for own in present])
    chances = np.log([SHOWN[wiring] for wiring in net.WIRINGS]) + rng.gumbel(size=possible.shape)
    wirings = np.where(possible, chances, -np.inf).argmax(axis=1)
    # Fewer leads mark the R peak at another point of the complex.
    shifts = rng.normal(0, np.where(present.all(axis=1), 1.5, 3.5)).clip(-9, 9)
    times = net.OFFSETS * rng.uniform(0.92, 1.08, (BATCH, 1)) + net.STEP_MS * shifts[:, None]
    columns = np.rint((times - WIDE_OFFSETS[0]) / net.STEP_MS).astype(int)
    chosen = beats[rng.integers(len(beats), size=(BATCH, 1)), :, columns].swapaxes(1, 2)
    chosen = chosen * rng.lognormal(0, 0.06, (BATCH, 8, 1)).astype(np.float32)
    noise = rng.standard_normal(chosen.shape, np.float32) * rng.exponential(0.003, (BATCH, 1, 1))
    wired = (MATRICES[wirings] @ (chosen + noise.astype(np.float32))) * present[:, :, None]
    shapes, sizes = net.shapes_and_sizes(wired)
    return [torch.from_numpy(a) for a in (shapes, sizes.astype(np.float32), wirings, possible)]


MATRICES = np.stack([wiring_matrix(wiring) for wiring in net.WIRINGS])


def train(beats: np.ndarray) -> nn.Sequential:
    torch.manual_seed(0)
    rng = np.random.default_rng(0)
    layers: list[nn.Module] = []
    for before, after in zip((16, *CHANNELS), CHANNELS, strict=False):
        convolution = nn.Conv1d(before, after, net.KERNEL, 2, net.KERNEL // 2)
        layers += [convolution, nn.BatchNorm1d(after), nn.ReLU()]
    width = CHANNELS[-1] * len(net.OFFSETS) // 2**net.CONVOLUTIONS
    layers += [nn.Flatten(), nn.Linear(width, HIDDEN), nn.ReLU()]
    network = nn.Sequential(*layers, nn.Linear(HIDDEN, len(net.WIRINGS) + 2))
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=0.1, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.005, STEPS, pct_start=0.1)
    for _ in range(STEPS):
        shapes, sizes, wirings, possible = draw_batch(beats, rng)
        outputs = network(shapes)
        loss = nn.functional.cross_entropy(outputs[:, :-2].masked_fill(~possible, -1e4), wirings)
        error = (sizes - outputs[:, -2]) * torch.exp(-outputs[:, -1])
        loss = loss + 0.3 * (error.square() / 2 + outputs[:, -1]).mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    return network.eval()


def plain_weights(network: nn.Sequential) -> dict[str, np.ndarray]:
    """As `run_network` takes them, rounded to the half precision that they are stored in."""
    weights = {}
    for layer in range(net.CONVOLUTIONS):
        fused = nn.utils.fuse_conv_bn_eval(network[3 * layer], network[3 * layer + 1])
        weights[f"weight{layer}"] = fused.weight.permute(2, 1, 0).flatten(0, 1)
        weights[f"bias{layer}"] = fused.bias
    hidden, output = network[-3], network[-1]
    by_channel = hidden.weight.unflatten(1, (CHANNELS[-1], -1))
    weights |= {"hidden_weight": by_channel.permute(2, 1, 0).flatten(0, 1)}
    weights |= {"hidden_bias": hidden.bias}
    weights |= {"output_weight": output.weight.T, "output_bias": output.bias}
    return {name: values.detach().half().float().numpy() for name, values in weights.items()}


def set_thresholds(weights: dict[str, np.ndarray], beats: np.ndarray) -> np.ndarray:
    shapes, _ = net.shapes_and_sizes(beats[:, :, (net.OFFSETS - WIDE_OFFSETS[0]) // net.STEP_MS])
    logits = np.stack([net.run_network(weights, shape)[:-2] for shape in shapes])
    best, odds = logits.argmax(axis=1), logits.max(axis=1) - logits[:, 0]
    thresholds = np.zeros(len(net.WIRINGS), np.float32)
    for wirings, share in FALSE_ALARMS.items():
        numbers = [net.WIRINGS.index(wiring) for wiring in wirings]
        own = np.where(np.isin(best, numbers), odds, 0)
        thresholds[numbers] = max(np.quantile(own, 1 - share), LEAST_LOG_ODDS)
        print(f"{wirings[0]}: threshold {thresholds[numbers[0]]:.2f}")
    return thresholds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds ptb-xl/")
    parser.add_argument("--beats", type=Path, help="a .npz file that keeps the beats between runs")
    arguments = parser.parse_args()
    if arguments.beats and arguments.beats.exists():
        beats = dict(np.load(arguments.beats))
    else:
        beats = collect_beats(arguments.data / "ptb-xl")
        if arguments.beats:
            np.savez(arguments.beats, **beats)
    torch.set_num_threads(1)
    weights = plain_weights(train(beats["training"]))
    weights["thresholds"] = set_thresholds(weights, beats["validation"])
    fields = [(name, "<f2", values.shape) for name, values in weights.items()]
    content = io.BytesIO()
    np.save(content, np.array(tuple(weights.values()), fields))
    write_bytes(net.WEIGHTS, content.getvalue())
    print(f"Wrote {net.WEIGHTS}: {len(content.getvalue()) / 1000:.0f} kB")


if __name__ == "__main__":
    main()
