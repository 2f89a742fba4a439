"""What a user is told, and is spared, of all that NCCL and DDP say."""

import mmap
import signal
import warnings
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from torch import distributed
from torch.nn.parallel import DistributedDataParallel

import mi_dl
from mi_dl.config.settings import TrainerSettings
from mi_dl.devices import launcher
from mi_dl.devices.cluster import join_cluster
from mi_dl.devices.launch import Launch
from mi_dl.devices.mailbox import Mailbox
from mi_dl.errors import ProcessLostError
from mi_dl.training.library_warnings import quiet_libraries

NCCL_FAILS = distributed.DistBackendError(
    "NCCL error in: NCCLUtils.cpp:77, unhandled system error\nLast error:\nNo room in /dev/shm"
)
PEER_HAS_GONE = RuntimeError("[gloo/transport/tcp/pair.cc:547] Connection closed by peer")


def outcome_of(error):
    """What a launched process tells its launcher when `error` ends its work."""
    cluster = join_cluster(TrainerSettings(accelerator="cpu"), Launch())
    with pytest.raises(ProcessLostError) as caught, cluster:
        raise error
    return {"error": caught.type.__name__, "message": str(caught.value)}


def cause(folder, outcomes, statuses):
    mailbox = Mailbox(folder)
    for rank, outcome in enumerate(outcomes):
        mailbox.put(f"outcome-{rank}", outcome)
    failures = {rank: SimpleNamespace(exitcode=status) for rank, status in enumerate(statuses)}
    return str(launcher._cause(mailbox, failures, asked=[]))


def test_nccls_own_text_is_told_even_if_another_process_ends_first(tmp_path):
    told = cause(tmp_path, [outcome_of(PEER_HAS_GONE), outcome_of(NCCL_FAILS)], [1, 1])
    assert str(NCCL_FAILS) in told
    assert "NCCL_DEBUG=INFO" in told


def test_nccl_is_not_blamed_for_a_process_that_was_killed(tmp_path):
    told = cause(tmp_path, [outcome_of(NCCL_FAILS), None], [1, -signal.SIGKILL])
    assert told.startswith("Process 1 of this job was ended by SIGKILL")


@pytest.fixture
def group_of_one(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    distributed.init_process_group("gloo", store=distributed.HashStore(), rank=0, world_size=1)
    torch.set_warn_always(True)  # or only the first test of a process would be warned
    yield
    torch.set_warn_always(False)
    distributed.destroy_process_group()


def warnings_of(work, *arguments):
    """How many it gives as it is, and how many while the libraries are quiet."""
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        work(*arguments)
        plain = len(given)
        with quiet_libraries():
            work(*arguments)
    return plain, len(given) - plain


def test_strides_that_differ_only_on_axes_of_length_one_give_no_warning(group_of_one):
    def step():
        network = DistributedDataParallel(mi_dl.models.ResNet((12, 82), 2, widths=[4, 4]))
        network(torch.randn(2, 12, 82)).sum().backward()

    plain, quiet = warnings_of(step)
    assert plain > 0
    assert quiet == 0


def test_a_gradient_in_another_order_is_still_warned_of(group_of_one):
    def step():
        network = DistributedDataParallel(torch.nn.Conv2d(4, 4, (1, 3)))
        network.to(memory_format=torch.channels_last)
        network(torch.randn(2, 4, 1, 9)).sum().backward()

    assert warnings_of(step) == (1, 1)


def test_the_stream_that_lightning_builds_ddp_on_gives_no_warning():
    """Only a GPU can provoke it, so its text is taken from torch's own library."""
    library = Path(torch.__file__).parent / "lib" / "libtorch_cpu.so"
    if not library.exists():
        pytest.skip("this torch keeps its library elsewhere")
    with library.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as code:
        end = code.find(b"set_warn_on_accumulate_grad_stream_mismatch(False)")
        text = code[code.rfind(b"\0", 0, end) + 1 : end].decode()
    assert warnings_of(warnings.warn, text) == (1, 0)
