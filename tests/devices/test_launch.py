import os
import tomllib
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from packaging.requirements import Requirement

from mi_dl.config.settings import TrainerSettings
from mi_dl.devices.hardware import share_of_the_cores
from mi_dl.devices.launch import find_launch
from mi_dl.errors import UsageError


def slurm(tasks, nodes=1, rank=0, local=0, **more):
    numbers = {"NTASKS": tasks, "NNODES": nodes, "PROCID": rank, "LOCALID": local, **more}
    return {f"SLURM_{name}": str(value) for name, value in numbers.items() if value is not None}


TORCHRUN = {"RANK": "5", "LOCAL_RANK": "1", "WORLD_SIZE": "8", "LOCAL_WORLD_SIZE": "4"}
BY_HAND = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "1", "NODE_RANK": "1"}


@pytest.mark.parametrize(
    ("variables", "settings", "rank_size_started"),
    [
        ({}, {}, (0, 1, 0)),
        ({}, {"devices": 4}, (0, 4, 4)),
        ({}, {"gpus": (2, 3)}, (0, 2, 2)),
        ({}, {"gpus": (2,)}, (0, 1, 0)),
        (TORCHRUN, {}, (5, 8, 0)),
        (TORCHRUN, {"devices": 4, "num_nodes": 2}, (5, 8, 0)),
        (BY_HAND, {"devices": 2, "num_nodes": 2}, (2, 4, 2)),
        (slurm(1), {"devices": 4}, (0, 4, 4)),
        (slurm(1, STEP_ID=0), {"devices": 4}, (0, 4, 4)),
        (slurm(8, rank=7, local=7, STEP_ID=0), {}, (7, 8, 0)),
        (slurm(8, 3, rank=7, local=1, STEP_ID=0), {}, (7, 8, 0)),
        (slurm(2, 2, rank=1, STEP_ID=0), {"devices": 4}, (4, 8, 4)),
        (slurm(8, STEP_ID=1, STEP_NUM_TASKS=1), {"devices": 2}, (0, 2, 2)),
        (slurm(8, rank=None), {"devices": 2}, (0, 2, 2)),
        (slurm(8, STEP_ID=4294967290), {}, (0, 1, 0)),
        (slurm(8, STEP_ID=0, PTY_PORT=1), {}, (0, 1, 0)),
    ],
)
def test_each_way_of_launching(variables, settings, rank_size_started):
    launch = find_launch(TrainerSettings(**settings), variables)
    assert (launch.rank, launch.size, launch.to_start) == rank_size_started


@pytest.mark.parametrize(
    ("variables", "settings", "message"),
    [
        (TORCHRUN, {"devices": 2}, "torchrun started 8 processes on 2"),
        (TORCHRUN, {"gpus": (2, 3)}, "ask for 2 devices"),
        (slurm(4, STEP_ID=0), {"devices": 2}, "SLURM started 4 processes"),
        (slurm(8, rank=None), {}, "has started none. Put srun"),
        (slurm(1), {"num_nodes": 2}, "Only one process"),
        ({}, {"num_nodes": 2}, "MASTER_ADDR"),
        (slurm("many"), {}, "incomplete"),
    ],
)
def test_what_would_hang_or_miscount_is_refused(variables, settings, message):
    with pytest.raises(UsageError, match=message):
        find_launch(TrainerSettings(**settings), variables)


@pytest.mark.parametrize("settings", [{"devices": 2}, {"gpus": (0, 1)}, {"num_nodes": 2}])
def test_several_devices_on_windows_are_refused_with_wsl_as_the_remedy(monkeypatch, settings):
    monkeypatch.setattr("mi_dl.devices.launch.sys", SimpleNamespace(platform="win32"))
    with pytest.raises(UsageError, match=r"do not work on Windows.*WSL"):
        find_launch(TrainerSettings(**settings), BY_HAND)
    assert find_launch(TrainerSettings(gpus=(1,)), {}).size == 1


def test_no_torch_is_allowed_whose_launcher_lacks_signals_to_handle():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    allowed = {one.name: one.specifier for one in map(Requirement, project["dependencies"])}
    assert "2.9.1" not in allowed["torch"]


@pytest.fixture
def eight_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(8)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize(
    ("variables", "stated", "threads"),
    [
        ({}, None, 8),
        (TORCHRUN, None, 2),
        (TORCHRUN, "8", 8),
        (slurm(4, 2, STEP_ID=0), None, 4),
        (slurm(16, STEP_ID=0), None, 1),
        (slurm(4, STEP_ID=0, CPUS_PER_TASK=6), None, 6),
        (slurm(4, STEP_ID=0, CPUS_PER_TASK=16), None, 8),
    ],
)
def test_a_process_takes_its_share_of_the_cores_and_gives_it_back(
    eight_threads, monkeypatch, variables, stated, threads
):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    if stated:
        monkeypatch.setenv("OMP_NUM_THREADS", stated)
    with share_of_the_cores(find_launch(TrainerSettings(), variables)):
        assert torch.get_num_threads() == threads
    assert (torch.get_num_threads(), os.environ.get("OMP_NUM_THREADS")) == (8, stated)
