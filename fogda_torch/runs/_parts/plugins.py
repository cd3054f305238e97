"""Three parts of Lightning's Trainer, changed to suit a run."""

import os
import signal
from typing import Any

from fogda_torch._common.ranks import Ranks
from fogda_torch.gan.internal import environments, pl, ranks_of


class SlurmRanks(environments.SLURMEnvironment):
    """The tasks that `srun` has started, as ranks, without Lightning's own checks and requeueing.

    `slurm.check_layout` checks the layout instead, and a job is requeued only once the run is saved.
    """

    def __init__(self, count: int) -> None:
        # The parent's own `__init__` is skipped, since it checks SLURM's variables.
        environments.ClusterEnvironment.__init__(self)
        self.auto_requeue = False
        self.requeue_signal = signal.SIGUSR1
        self._count = count

    @property
    def main_address(self) -> str:
        # Lightning takes the job's first node, but a step may run on only some of the job's nodes.
        step_nodes = os.environ.get("SLURM_STEP_NODELIST")
        if step_nodes:
            os.environ.setdefault("MASTER_ADDR", self.resolve_root_node_address(step_nodes))
        return super().main_address

    def world_size(self) -> int:
        return self._count

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        pass


class UnwrappedDDP(pl.strategies.DDPStrategy):
    """DDP's processes without its wrapper, which Lightning builds on a side stream. `GAN` averages the gradients."""

    def configure_ddp(self) -> None:
        assert self.model is not None
        Ranks(self.world_size).broadcast([*self.model.parameters(), *self.model.buffers()])


class TimeLimit(pl.callbacks.Timer):
    """Stops all ranks at the end of the iteration in which the time of any runs out.

    Lightning's own timer asks the first rank through the GPU at every batch, and so waits for it.
    """

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule, *_: Any, **__: Any) -> None:
        if not pl_module.between_iterations:
            return
        remaining = self.time_remaining() or 0
        is_over_here = remaining <= 0
        is_over_anywhere = ranks_of(pl_module).max(int(is_over_here))
        if is_over_anywhere:
            trainer.should_stop = True
