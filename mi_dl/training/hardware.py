"""Choose this process's device and precision, and say what they are."""

import logging
import os
import platform
import re
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from typing import Any

import torch

from mi_dl.about import __version__
from mi_dl.config.settings import TrainerSettings
from mi_dl.errors import UsageError
from mi_dl.training.launch import Launch

_LIBRARIES = ("torch", "pytorch-lightning", "numpy", "numba", "onnx", "onnxruntime")
_GET_TORCH = "as pytorch.org/get-started shows"

logger = logging.getLogger(__name__)


def _nvidia_gpu() -> str | None:
    """The name of the first one, as the driver and not torch sees it."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1") or not shutil.which("nvidia-smi"):
        return None
    with suppress(OSError, subprocess.SubprocessError):
        command = ["nvidia-smi", "--query-gpu=name", "--format=csv,noheader"]
        listed = subprocess.run(command, capture_output=True, text=True, timeout=10, check=True)
        return listed.stdout.strip().partition("\n")[0] or None
    return None


def cuda_obstacle() -> str | None:
    """Why this torch cannot use the machine's NVIDIA GPU, with the remedy, if that is so."""
    if torch.cuda.is_available():
        built = [int(m[1]) for a in torch.cuda.get_arch_list() if (m := re.match(r"sm_(\d+)", a))]
        major, minor = torch.cuda.get_device_capability()
        if 10 * major + minor >= min(built, default=0):
            return None
        return (
            f"torch {torch.__version__} has no code for the {torch.cuda.get_device_name()}, which "
            f"is too old for CUDA {torch.version.cuda}. Install a build for CUDA 12.6, "
            f"{_GET_TORCH}."
        )
    if (gpu := _nvidia_gpu()) is None:
        return None
    if torch.version.cuda is None:
        return (
            f"This machine has an {gpu}, but torch {torch.__version__} was built without CUDA. "
            f"Install a CUDA build, {_GET_TORCH}."
        )
    return (
        f"This machine has an {gpu}, but its driver cannot run CUDA {torch.version.cuda}. Update "
        f"the driver, or install a build for an older CUDA, {_GET_TORCH}."
    )


def _device_type(accelerator: str) -> str:
    if accelerator == "cpu":
        return "cpu"
    obstacle = cuda_obstacle()
    present = {
        "cuda": torch.cuda.is_available() and not obstacle,
        "mps": torch.backends.mps.is_available(),
    }
    for kind, is_present in present.items():
        if is_present and accelerator in ("auto", "gpu", kind):
            return kind
    if accelerator != "auto":
        raise UsageError(
            obstacle
            or f"Cannot run on {accelerator}: there is none. Use --trainer.accelerator cpu."
        )
    if obstacle:
        logger.warning("%s Until then this runs on the CPU.", obstacle)
    return "cpu"


def choose_device(settings: TrainerSettings, launch: Launch) -> torch.device:
    kind = _device_type(settings.accelerator)
    if kind == "cpu":
        return torch.device("cpu")
    count = torch.cuda.device_count() if kind == "cuda" else 1
    # With --gpus-per-task, SLURM shows each task its own GPU only.
    index = (
        0 if kind == "cuda" and count == 1 and "SLURM_LOCALID" in os.environ else launch.local_rank
    )
    if index + launch.helpers >= count or (kind == "mps" and launch.size > 1):
        raise UsageError(
            f"This machine shows {count} {kind} devices, too few for one a process. Lower "
            "--trainer.devices, or start fewer processes."
        )
    return torch.device(kind, index)


def cpu_has_bfloat16() -> bool:
    capabilities: dict[str, Any] = getattr(torch.cpu, "get_capabilities", dict)()
    return bool(capabilities.get("avx512_bf16") or capabilities.get("amx_bf16"))


def choose_precision(settings: TrainerSettings, device: torch.device) -> str:
    if settings.precision != "auto":
        return settings.precision
    if device.type == "cuda":
        native = torch.cuda.is_bf16_supported(including_emulation=False)
        return "bf16-mixed" if native else "16-mixed"
    return "bf16-mixed" if device.type == "cpu" and cpu_has_bfloat16() else "32-true"


def device_name(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    return "Apple GPU" if device.type == "mps" else f"CPU, {torch.get_num_threads()} threads"


def versions() -> dict[str, str]:
    ours = {"mi_dl": __version__, "Python": platform.python_version()}
    cuda = {"CUDA": torch.version.cuda} if torch.version.cuda else {}
    return ours | {name: version(name) for name in _LIBRARIES} | cuda


@contextmanager
def full_float32() -> Iterator[None]:
    """As in the exported model. TF32, which a caller may have allowed, is off by about 1e-3."""
    cudnn: Any = torch.backends.cudnn
    mkldnn: Any = torch.backends.mkldnn
    operations = [torch.backends.cuda.matmul, cudnn.conv, cudnn.rnn, mkldnn.matmul, mkldnn.conv]
    before = [operation.fp32_precision for operation in operations]
    try:
        for operation in operations:
            operation.fp32_precision = "ieee"
        yield
    finally:
        for operation, precision in zip(operations, before, strict=True):
            operation.fp32_precision = precision


def is_out_of_memory(error: BaseException) -> bool:
    """Only CUDA has an error of its own for it."""
    said = isinstance(error, RuntimeError) and re.search(
        "allocate memory|out of memory|not enough memory", str(error)
    )
    return bool(said) or isinstance(error, MemoryError | torch.OutOfMemoryError)
