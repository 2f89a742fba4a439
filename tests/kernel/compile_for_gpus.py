"""Compile MVMD's kernel for GPUs that are not there, and print what each launch would use.

    python tests/kernel/compile_for_gpus.py '[{"length": 651, "exact": false}]'

It is a program, because a process that interprets Triton cannot also compile it.
"""

import json
import re
import subprocess
import sys
import tempfile

import torch
import triton
from triton.backends.compiler import GPUTarget

from mi_dl.dsp import modes_kernel
from mi_dl.dsp.modes_settings import MvmdSettings

ARCHITECTURES = (75, 80, 90)


class AbsentGpu:
    """As much of a driver as Triton asks of it before a launch."""

    def __init__(self, architecture):
        self.architecture = architecture

    def get_current_device(self):
        return self.architecture

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        return GPUTarget("cuda", self.architecture, 32)


def usage(compiled):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as binary:
        binary.write(compiled.asm["cubin"])
        binary.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", binary.name]
        listed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    used = {name: int(size) for name, size in re.findall(r"\b(REG|STACK|LOCAL):(\d+)", listed)}
    return {
        "architecture": compiled.metadata.target.arch,
        "warps": compiled.metadata.num_warps,
        "registers": used["REG"],
        "spilled_bytes": used["STACK"] + used["LOCAL"],
    }


def main(cases):
    run = modes_kernel.iterate.run

    def compile_only(*arguments, warmup, **named):
        """With the launch's own arguments, on which Triton specialises the code."""
        compiled = run(*arguments, warmup=True, **named)
        shown = {name: named[name] for name in ("bins", "modes", "ascends")}
        print(json.dumps(shown | usage(compiled)))

    modes_kernel.iterate.run = compile_only
    for architecture in ARCHITECTURES:
        triton.runtime.driver.set_active(AbsentGpu(architecture))
        for case in json.loads(cases):
            power = torch.ones(1, case.pop("length"))
            modes_kernel.kernel_gains(power, torch.ones(1, 1), MvmdSettings(**case))


if __name__ == "__main__":
    main(*sys.argv[1:])
