"""What a caller may have set to make matrix products fast."""

from contextlib import contextmanager

import torch


@contextmanager
def coarse_products(device_type):
    """TF32 on a GPU, bfloat16 on a CPU that has it, and autocast."""
    on_gpu, on_cpu = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
    before = on_gpu.fp32_precision, on_cpu.fp32_precision
    on_gpu.fp32_precision, on_cpu.fp32_precision = "tf32", "bf16"
    try:
        with torch.autocast(device_type):
            yield
    finally:
        on_gpu.fp32_precision, on_cpu.fp32_precision = before
