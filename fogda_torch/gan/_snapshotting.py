"""The part of `Adversarial` that gathers the generator's weights, and makes and keeps its snapshots."""

from torch import nn

from fogda_torch._common.checks import InputError
from fogda_torch.gan import _lightning_internals, _snapshots, _torch_private
from fogda_torch.gan._averages import Averages, Weights
from fogda_torch.gan._copies import copied, uncompiled
from fogda_torch.gan._fits import Fit
from fogda_torch.gan._habits import Habits
from fogda_torch.gan._lightning import pl
from fogda_torch.gan._snapshot_calls import Inputs
from fogda_torch.gan._weights import WEIGHTS
from fogda_torch.optim import FOGDAVI


class Snapshotting(pl.LightningModule):
    """The work behind `Adversarial.weights` and `Adversarial.snapshot`."""

    # `Adversarial` sets these.
    generator: nn.Module
    iteration: int
    seed: int
    _fit: Fit
    _averages: Averages
    _habits: Habits
    _snapshots: dict[str, nn.Module]

    def snapshot_inputs(self) -> Inputs | None:
        raise NotImplementedError

    def _weights(self) -> dict[str, Weights]:
        """Each kind of weights that there is now. A subclass's own `self.weights` does not hide this name."""
        found = {"last": _copy_of_weights(self.generator)}
        optimizer = self._generators_fogda()
        if optimizer is not None:
            with optimizer.last_iterate():
                found["last_z"] = _copy_of_weights(self.generator)
        if self._averages.belong_to(self.generator):
            found.update(self._averages.means)
        return found

    def _generators_fogda(self) -> FOGDAVI | None:
        """The generator's optimizer, if it is fOGDA and its state belongs to the present weights."""
        trainer = _lightning_internals.attached_trainer(self)
        if trainer is None:
            return None
        # Validating a checkpoint loads its weights, and leaves the optimizers of an earlier fit in place.
        if trainer.state.fn != "fit" and not self._fit.is_under_way(trainer):
            return None
        optimizer = next(iter(trainer.optimizers), None)
        return optimizer if isinstance(optimizer, FOGDAVI) else None

    def _new_snapshot(self, kind: str, inputs: Inputs | None) -> nn.Module:
        found = self._weights()
        is_validating_untrained = self.iteration == 0 and _lightning_internals.is_in_evaluation_step(self)
        if is_validating_untrained and kind in WEIGHTS and kind not in found:
            kind = "last"  # before the first step, all kinds are the same
        if kind not in found:
            raise InputError(
                f"there are no {kind} weights, only {', '.join(found)}. Averages need a fit with Averaging(), "
                "ema_slow also lookahead, and last_z the fOGDA optimizer of a fit."
            )

        # Copy the generator as it trains, but with batch norm that needs no other rank.
        original = uncompiled(self.generator)
        generator = copied(original, owner=self)
        generator = pl.plugins.TorchSyncBatchNorm().revert(generator)
        if not original.training:
            # A validation loop or the user has put it in eval mode.
            self._habits.restore_modes(generator)

        if inputs is None:
            inputs = self.snapshot_inputs()
        constants = self._habits.constants(original)
        _snapshots.make_snapshot(generator, kind, found[kind], inputs, self.seed, original, constants)
        return generator

    def __setattr__(self, name: str, value: object) -> None:
        is_new_in_a_fit = _lightning_internals.has_had_trainer(self) and not _torch_private.has_submodule(self, name)
        if is_new_in_a_fit and _snapshots.is_snapshot(value):
            # As a submodule, a snapshot that a hook keeps would go into checkpoints, which a new module then refuses.
            vars(self)[name] = value
        else:
            super().__setattr__(name, value)  # type: ignore[arg-type]

    # Each evaluation loop makes its own snapshots.

    def on_validation_model_eval(self) -> None:
        self._snapshots.clear()
        super().on_validation_model_eval()

    def on_test_model_eval(self) -> None:
        self._snapshots.clear()
        super().on_test_model_eval()

    def on_predict_model_eval(self) -> None:
        self._snapshots.clear()
        super().on_predict_model_eval()


def _copy_of_weights(network: nn.Module) -> Weights:
    return {name: param.detach().clone() for name, param in network.named_parameters()}
