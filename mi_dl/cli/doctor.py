"""`mi-dl doctor`."""

import logging
from argparse import Namespace

from mi_dl.config.loading import build_section
from mi_dl.config.settings import TrainerSettings
from mi_dl.runs.doctor import examine
from mi_dl.training.hardware import choose_device, choose_precision, device_name, versions
from mi_dl.training.launch import Launch

_REMEDY = (
    "Do not trust results from this device. Try --trainer.precision 32-true, another version of "
    "torch or of the driver, or --trainer.accelerator cpu; and please report the lines above."
)


def doctor(arguments: Namespace) -> int:
    hardware = {key: value for key, value in vars(arguments).items() if key.startswith("trainer.")}
    settings = build_section("trainer", TrainerSettings, hardware)
    print(", ".join(f"{name} {number}" for name, number in versions().items()))
    device = choose_device(settings, Launch())
    print(f"Device: {device_name(device)}, in {choose_precision(settings, device)}", flush=True)

    logging.getLogger("mi_dl").setLevel(logging.ERROR)  # the tiny run's own lines are of no use
    failed = False
    for finding in examine(device, hardware):
        print(
            f"{'ok    ' if finding.passed else 'FAILED'} {finding.name}: {finding.text}", flush=True
        )
        failed |= not finding.passed
    print(_REMEDY if failed else "All checks passed, on synthetic ECGs.")
    return int(failed)
