"""Time the four classical feature sets beside other libraries, on one thread, in the same run.

    python benchmarks/classical_features.py DATA    # DATA holds ptb/

Times are CPU milliseconds a beat, the least of several repeats. Ours cover the whole extraction.
For the entropies and complexities, the peers are handed finished sub-bands, the faster of antropy
and NeuroKit2 counts for each measure, and its values are compared with ours.
"""

import argparse
import time
import warnings
from pathlib import Path

import antropy
import neurokit2 as nk
import numpy as np
import pywt
from neurokit2.complexity.utils_entropy import _get_count
from scipy.signal import periodogram
from threadpoolctl import threadpool_limits

from mi_dl.dsp import detect_r_peaks
from mi_dl.dsp.beats import BEAT_FS, SAMPLES_AFTER, SAMPLES_BEFORE, cut_beats, whole_beats
from mi_dl.dsp.filter_bank import design_wavelet
from mi_dl.dsp.filters import filter_and_resample
from mi_dl.dsp.series import z_score
from mi_dl.dsp.wavelets import denoise, wavelet_components, wavelet_levels
from mi_dl.features.mees import Mees
from mi_dl.features.morphology import Morphology
from mi_dl.features.nonlinear import Nonlinear
from mi_dl.features.obwfb import Obwfb
from mi_dl.records.leads import STANDARD_LEADS
from mi_dl.records.reader import read_record

SECONDS = 20
REPEATS = 3


def fuzzy(x, dimension, width):
    """The two steps of nk.entropy_fuzzy, which itself cannot pass on the papers' exponent of 2."""
    short = _get_count(x, 1, dimension, width, approximate=False, fuzzy=True, n=2)[1]
    long = _get_count(x, 1, dimension + 1, width, fuzzy=True, n=2)[1]
    return np.log(np.mean(short - 1) / np.mean(long - 1))


def spectrum(x):
    return periodogram(x)[1]


def higuchi_peers(k_max):
    return {
        "antropy": lambda x: antropy.higuchi_fd(x, kmax=min(k_max, len(x) // 2)),
        "NeuroKit2": lambda x: nk.fractal_higuchi(x, k_max=min(k_max, len(x) // 2))[0],
    }


# Measure -> library -> function of one band, in the order of the feature set's columns.
NONLINEAR_PEERS = {
    "approximate entropy": {
        "antropy": antropy.app_entropy,
        "NeuroKit2": lambda x: nk.entropy_approximate(x, tolerance=0.2 * x.std())[0],
    },
    "energy": {"NumPy": lambda x: np.log10(x @ x + 1e-12)},
    "fuzzy entropy": {"NeuroKit2": lambda x: fuzzy(x, 3, 0.2 * x.var())},
    "Kolmogorov-Sinai entropy": {
        "antropy": antropy.sample_entropy,
        "NeuroKit2": lambda x: nk.entropy_sample(x, tolerance=0.2 * x.std())[0],
    },
    "permutation entropy": {
        "antropy": lambda x: antropy.perm_entropy(x) * np.log(2),
        "NeuroKit2": lambda x: nk.entropy_permutation(x, corrected=False)[0] * np.log(2),
    },
    "Renyi entropy": {"NeuroKit2": lambda x: nk.entropy_renyi(freq=spectrum(x), alpha=2)[0]},
    "Shannon entropy": {
        "antropy": lambda x: antropy.spectral_entropy(x, 1) * np.log(2),
        "NeuroKit2": lambda x: nk.entropy_shannon(freq=spectrum(x), base=np.e)[0],
    },
    "Tsallis entropy": {
        "NeuroKit2": lambda x: nk.entropy_tsallis(freq=np.histogram(x)[0] + 1e-30, q=2)[0]
    },
    "wavelet entropy": {"NeuroKit2": lambda x: nk.entropy_shannon(freq=x**2, base=np.e)[0]},
    "fractal dimension": higuchi_peers(128),
    "Kolmogorov complexity": {
        "antropy": lambda x: antropy.lziv_complexity(x > np.median(x), normalize=True),
        "NeuroKit2": lambda x: nk.complexity_lempelziv(x, symbolize="median")[0],
    },
    "Lyapunov exponent": {
        "NeuroKit2": lambda x: nk.complexity_lyapunov(x, separation=5, len_trajectory=10)[0]
    },
}
OBWFB_PEERS = {
    "fuzzy entropy": {
        "NeuroKit2": lambda x: fuzzy(x, Obwfb.fuzzy_dimension, Obwfb.fuzzy_width * x.std())
    },
    "fractal dimension": higuchi_peers(Obwfb.higuchi_k),
    "Renyi entropy": {"NumPy": lambda x: -np.log(np.sum(np.abs(np.fft.rfft(x)) ** 2))},
}


def timed(work, *arguments):
    """The result, and the least CPU milliseconds of the repeats that follow a warm-up."""
    result, times = work(*arguments), []
    for _ in range(REPEATS):
        start = time.process_time()
        work(*arguments)
        times.append(time.process_time() - start)
    return result, 1000 * min(times)


def each_band(function, beats):
    return np.array([[function(band) for band in bands] for bands in beats])


def time_measures(title, peers, beats, values):
    """Print a row a measure and return the peers' total. `beats` holds each beat's bands."""
    print(f"\n| {title} measure | Fastest peer | ms a beat | Largest difference from ours |")
    print("|---|---|---|---|")
    values = values.reshape(len(beats), -1, len(peers))
    total = 0.0
    for column, (measure, libraries) in enumerate(peers.items()):
        runs = {name: timed(each_band, function, beats) for name, function in libraries.items()}
        library, (theirs, ms) = min(runs.items(), key=lambda run: run[1][1])
        defined = np.isfinite(theirs)
        difference = np.abs(theirs - values[..., column])[defined].max()
        note = "" if defined.all() else f" ({(~defined).sum()} undefined in the peer)"
        print(f"| {measure} | {library} | {ms / len(beats):.3f} | {difference:.0e}{note} |")
        total += ms
    return total


def plain_mees(signal, peaks):
    """The same features with PyWavelets and NumPy, a segment at a time."""
    signal = denoise(signal, "bior4.4")
    frames = peaks[: len(peaks) // 4 * 4].reshape(-1, 4)
    rows = []
    for first, last in [*frames[:, [0, -1]], *((peak, peak) for peak in frames.ravel())]:
        segment = signal[:, first - SAMPLES_BEFORE : last + SAMPLES_AFTER + 1]
        bands = pywt.wavedec(segment, "bior4.4", level=6)[:4]
        energies = [(band**2).mean(axis=1) for band in bands]
        rows.append(np.hstack(energies + [np.linalg.eigvalsh(np.cov(b))[:-7:-1] for b in bands]))
    return rows


def neurokit_delineation(signal, peaks):
    return [nk.ecg_delineate(lead, peaks, int(BEAT_FS), method="dwt")[1] for lead in signal]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder that holds ptb/")
    folder = parser.parse_args().data / "ptb"
    headers = sorted(folder.glob("*/*.hea"))
    if not headers:
        parser.error(f"no PTB records in {folder}")
    record = read_record(headers[0])
    leads = list(STANDARD_LEADS)
    raw = record.signal[[record.leads.index(lead) for lead in leads], : int(SECONDS * record.fs)]
    signal = filter_and_resample(raw, record.fs, BEAT_FS, highpass_hz=0.5).astype(np.float64)
    peaks = whole_beats(detect_r_peaks(signal, BEAT_FS), signal.shape[1])
    print(f"{len(peaks)} beats of {headers[0].relative_to(folder)}")
    results = {}

    v5 = signal[[leads.index("V5")]]
    rows, ours = timed(Nonlinear().extract, v5, peaks, ["V5"])
    levels = wavelet_levels(cut_beats(denoise(v5, "db6"), peaks)[:, 0], "db6", 4)
    beats = list(zip(*(band for pair in zip(*levels, strict=True) for band in pair), strict=True))
    theirs = time_measures("nonlinear", NONLINEAR_PEERS, beats, rows.values)
    results["nonlinear, one lead"] = ours, "antropy and NeuroKit2", theirs

    ii = signal[[leads.index("II")]]
    rows, ours = timed(Obwfb().extract, ii, peaks, ["II"])
    scored = z_score(cut_beats(denoise(ii, "db6"), peaks)[:, 0])
    beats = wavelet_components(scored, design_wavelet(*Obwfb().designs()), 5)
    theirs = time_measures("obwfb", OBWFB_PEERS, beats, rows.values)
    results["obwfb, one lead"] = ours, "antropy and NeuroKit2", theirs

    ours, theirs = (
        timed(Mees().extract, signal, peaks, leads)[1],
        timed(plain_mees, signal, peaks)[1],
    )
    results["mees, 12 leads"] = ours, "PyWavelets and NumPy in a loop", theirs

    ours = timed(Morphology().extract, signal, peaks, leads)[1]
    theirs = timed(neurokit_delineation, signal, peaks)[1]
    results["morphology, 12 leads"] = ours, "NeuroKit2, delineation only", theirs

    print("\n| Feature set | Ours, ms a beat | Peer | Peer, ms a beat | Peer / ours |")
    print("|---|---|---|---|---|")
    for name, (ours, peer, theirs) in results.items():
        print(
            f"| {name} | {ours / len(peaks):.2f} | {peer} | {theirs / len(peaks):.2f} "
            f"| {theirs / ours:.1f} |"
        )


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings():
        # The peers warn about short bands, and PyWavelets about the papers' depths.
        warnings.simplefilter("ignore")
        main()
