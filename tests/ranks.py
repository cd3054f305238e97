"""Two ranks on loopback, for a script that a test starts. They are forked, so that torch is imported only once."""

import gc
import os

import torch.distributed as dist
import torch.multiprocessing

from tests.processes import free_port


def run_on_two_ranks(function, *arguments):
    """Call the function in each rank of a new process group, and raise if either fails."""
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=str(free_port()), WORLD_SIZE="2")
    gc.freeze()  # each fit on several ranks collects garbage, and need not go through all that is imported
    torch.multiprocessing.start_processes(_rank, (function, arguments), nprocs=2, start_method="fork")


def _rank(index, function, arguments):
    os.environ.update(RANK=str(index), LOCAL_RANK=str(index))
    dist.init_process_group("gloo")
    function(*arguments)
    dist.destroy_process_group()
