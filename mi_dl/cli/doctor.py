"""`mi-dl doctor`."""

import logging
from argparse import Namespace

from mi_dl.config.loading import build_section
from mi_dl.config.settings import TrainerSettings
from mi_dl.devices.hardware import choose_device, choose_precision, device_name, versions
from mi_dl.devices.launch import Launch
from mi_dl.runs.doctor import examine

_REMEDY = (
    "Do not trust results from this device. Try --trainer.precision 32-true, another version of "
    "torch or of the driver, or --trainer.accelerator cpu; and please report the lines above."
)


def doctor(arguments: Namespace) -> int:
    given = vars(arguments).items()
    hardware = {key: value for key, value in given if key.startswith("trainer.") and value}
    settings = build_section("trainer", TrainerSettings, hardware)
    print(", ".join(f"{name} {number}" for name, number in versions().items()))
    device = choose_device(settings, Launch(local_size=settings.device_count or 1))
    print(f"Device: {device_name(device)}, in {choose_precision(settings, device)}", flush=True)

    logging.getLogger("mi_dl").setLevel(logging.ERROR)  # the tiny run's own lines are of no use
    failed = False
    for result in examine(device, hardware):
        print(f"{'ok    ' if result.passed else 'FAILED'} {result.name}: {result.text}", flush=True)
        failed |= not result.passed
    print(_REMEDY if failed else "All checks passed, on synthetic ECGs.")
    return int(failed)
