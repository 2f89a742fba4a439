"""Choose this process's device and precision, and say what they are."""

import logging
import os
import platform
import re
import shutil
import subprocess
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib.metadata import version
from typing import Any

import torch

from mi_dl.about import __version__
from mi_dl.config.settings import TrainerSettings
from mi_dl.devices.launch import Launch, variable_kept
from mi_dl.errors import UsageError

_LIBRARIES = ("torch", "pytorch-lightning", "numpy", "numba", "onnx", "onnxruntime")
_GET_TORCH = "as pytorch.org/get-started shows"

logger = logging.getLogger(__name__)


def _nvidia_gpus() -> list[str]:
    """Their names, as the driver and not torch sees them. Empty if all were hidden on purpose."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1") or not shutil.which("nvidia-smi"):
        return []
    with suppress(OSError, subprocess.SubprocessError):
        command = ["nvidia-smi", "--query-gpu=name", "--format=csv,noheader"]
        listed = subprocess.run(command, capture_output=True, text=True, timeout=10, check=True)
        return listed.stdout.strip().splitlines()
    return []


def _why_torch_sees_none(names: Sequence[str]) -> str:
    """`names` are the GPUs that the driver lists."""
    if torch.version.cuda is None:
        return (
            f"This machine has an {names[0]}, but torch {torch.__version__} was built without "
            f"CUDA. Install a CUDA build, {_GET_TORCH}."
        )
    old_driver = (
        f"This machine has an {names[0]}, but its driver cannot run CUDA {torch.version.cuda}. "
        f"Update the driver, or install a build for an older CUDA, {_GET_TORCH}."
    )
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    if visible is None:
        return old_driver
    # CUDA reads the list only as far as its first wrong entry.
    first = visible.partition(",")[0].strip()
    if first.isdecimal() and int(first) >= len(names):
        numbers = ",".join(map(str, range(len(names))))
        return (
            f"CUDA_VISIBLE_DEVICES={visible} hides every GPU, as this machine has no GPU {first}. "
            f"Unset the variable, or choose from {numbers}."
        )
    return f"{old_driver} Or CUDA_VISIBLE_DEVICES={visible} is wrong, so first try without it."


def _lacks_code(index: int) -> str | None:
    """Why this torch cannot run on that GPU, with the remedy, if that is so."""
    built = [re.match(r"(sm|compute)_(\d+)", name) for name in torch.cuda.get_arch_list()]
    versions = [(match[1], divmod(int(match[2]), 10)) for match in built if match]
    own = torch.cuda.get_device_capability(index)
    # Machine code runs on later GPUs of its own generation, and "compute" code on any later one.
    if not versions or any(
        version <= own and (kind == "compute" or version[0] == own[0]) for kind, version in versions
    ):
        return None
    too_new = own > max(version for _, version in versions)
    return (
        f"torch {torch.__version__} has no code for GPU {index}, the "
        f"{torch.cuda.get_device_name(index)}, which is too {'new' if too_new else 'old'} for this "
        f"build with CUDA {torch.version.cuda}. Install a build for "
        f"{'a newer CUDA' if too_new else 'CUDA 12.6'}, {_GET_TORCH}."
    )


def cuda_obstacle(gpus: Sequence[int] = (0,)) -> str | None:
    """Why this torch cannot use these of the machine's NVIDIA GPUs, with the remedy."""
    if torch.cuda.is_available():
        lacks = {index: _lacks_code(index) for index in range(torch.cuda.device_count())}
        obstacle = next(filter(None, map(lacks.get, gpus)), None)
        if obstacle and (fit := ",".join(str(index) for index in lacks if not lacks[index])):
            return f"{obstacle} Or take those that work: --trainer.gpus {fit}."
        return obstacle
    names = _nvidia_gpus()
    return _why_torch_sees_none(names) if names else None


def _device_type(accelerator: str, gpus: Sequence[int], quiet: bool) -> str:
    if accelerator == "cpu":
        return "cpu"
    obstacle = cuda_obstacle(gpus)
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
    if obstacle and not quiet:
        logger.warning("%s Until then this runs on the CPU.", obstacle)
    return "cpu"


def choose_device(settings: TrainerSettings, launch: Launch, quiet: bool = False) -> torch.device:
    """Every process looks at all the GPUs that the job takes here, and so they decide alike."""
    gpus = settings.gpus or range(max(launch.local_size, launch.local_rank + 1))
    kind = _device_type("cuda" if settings.gpus else settings.accelerator, gpus, quiet)
    if kind == "cpu":
        return torch.device("cpu")
    count = torch.cuda.device_count() if kind == "cuda" else 1
    if kind == "cuda" and count == 1 and launch.by_slurm and not settings.gpus:
        return torch.device(kind, 0)
    if settings.gpus and (max(gpus) >= count or launch.local_rank >= len(gpus)):
        raise UsageError(
            f"This machine shows the GPUs 0 to {count - 1}, and trainer.gpus must name one of them "
            f"for each process, not {','.join(map(str, gpus))}. With CUDA_VISIBLE_DEVICES set, "
            "they are numbered anew from 0."
        )
    if max(gpus) >= count or (kind == "mps" and launch.size > 1):
        raise UsageError(
            f"This machine shows {count} {kind} devices, too few for one a process. Lower "
            "--trainer.devices, or start fewer processes."
        )
    return torch.device(kind, gpus[launch.local_rank])


@contextmanager
def share_of_the_cores(launch: Launch) -> Iterator[None]:
    """Lightning takes each process for a machine: without the variable, it gives each all cores."""
    if launch.size == 1 or "OMP_NUM_THREADS" in os.environ:
        yield
        return
    before = torch.get_num_threads()
    share = min(before, launch.cores) or max(1, before // launch.local_size)
    with variable_kept("OMP_NUM_THREADS"):
        os.environ["OMP_NUM_THREADS"] = str(share)
        torch.set_num_threads(share)
        try:
            yield
        finally:
            torch.set_num_threads(before)


def cpu_has_bfloat16() -> bool:
    capabilities: dict[str, Any] = getattr(torch.cpu, "get_capabilities", dict)()
    return bool(capabilities.get("avx512_bf16") or capabilities.get("amx_bf16"))


def choose_precision(settings: TrainerSettings, device: torch.device) -> str:
    if settings.precision != "auto":
        return settings.precision
    if device.type == "cuda":
        native = torch.cuda.get_device_capability(device)[0] >= 8 or bool(torch.version.hip)
        return "bf16-mixed" if native else "16-mixed"
    return "bf16-mixed" if device.type == "cpu" and cpu_has_bfloat16() else "32-true"


def common_precision(choices: Iterable[str]) -> str:
    """One that every device has. Only float16 scales the gradients, which DDP then averages."""
    return max(choices, key=("bf16-mixed", "16-mixed", "32-true").index)


def device_name(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    return "Apple GPU" if device.type == "mps" else f"CPU, {torch.get_num_threads()} threads"


def versions() -> dict[str, str]:
    ours = {"mi_dl": __version__, "Python": platform.python_version()}
    cuda = {"CUDA": torch.version.cuda} if torch.version.cuda else {}
    return ours | {name: version(name) for name in _LIBRARIES} | cuda
