"""What a subclass may replace, and what it is told if it goes too far."""

import warnings
from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from fogda_torch import FogdaWarning, LookaheadMinmax
from fogda_torch.gan import GAN, Averaging
from tests.gan.fitting import Recorder, adam
from tests.gan.players import Denoiser, critic_loss, denoising_terms, loader, noisy_loader, pair, smooth_pair, trainer
from tests.gan.test_adversarial import set_gradient


def test_a_subclass_may_replace_the_usual_hooks_without_calling_ours():
    def fit(kind):
        logger = Recorder()
        gan = kind(*pair(), 3, adam, d_steps=2, schedule="linear", seed=0)
        trainer(max_steps=4, callbacks=[Averaging()], logger=logger, log_every_n_steps=2).fit(gan, loader())
        return gan.weights(), logger.rows["loss/generator"]

    hooks = ("setup", "on_train_start", "on_train_batch_start", "on_train_batch_end", "on_train_end")
    careless = type("Careless", (GAN,), dict.fromkeys(hooks, lambda self, *_, **__: None))
    expected_weights, expected_losses = fit(GAN)
    weights, losses = fit(careless)
    assert_close(weights, expected_weights, atol=0, rtol=0)
    assert losses == expected_losses


def test_a_checkpoint_hook_that_drops_ours_is_named():
    with pytest.warns(FogdaWarning, match=r"super\(\)\.on_save_checkpoint") as caught:

        class Forgetful(GAN):
            def on_save_checkpoint(self, checkpoint):
                checkpoint["mine"] = 1

    assert caught[0].filename == __file__

    with warnings.catch_warnings():
        warnings.simplefilter("error")

        class Careful(GAN):
            def on_save_checkpoint(self, checkpoint):
                super().on_save_checkpoint(checkpoint)


def with_optimizers(make, **options):
    """A module whose `configure_optimizers` returns `make(G, D)`."""

    class Own(Denoiser):
        def configure_optimizers(self):
            return make(self.generator, self.discriminator)

    return Own(*smooth_pair(), **options)


def adams(*parts):
    return [adam(part.parameters()) for part in parts]


@pytest.mark.parametrize(
    "make",
    [
        lambda G, D: adams(D, G),
        lambda G, D: adams(G),
        lambda G, D: adams(G, D[0], D[2]),
        lambda G, D: [*adams(G, D), LookaheadMinmax([*G.parameters(), *D.parameters()])],
    ],
    ids=["swapped", "one", "three", "lookahead"],
)
def test_optimizers_that_the_loop_would_not_step_rightly_are_refused(make):
    with pytest.raises(ValueError, match="configure_optimizers"):
        trainer(max_steps=1).fit(with_optimizers(make), noisy_loader())


def test_a_parameter_in_no_optimizer_is_named_and_only_its_present_gradient_counts():
    sgd = partial(torch.optim.SGD, lr=0.3)
    module = with_optimizers(lambda G, D: [sgd(G[2].parameters()), sgd(D.parameters())], clip=0.1)
    with pytest.warns(FogdaWarning, match=r"generator\.0\.weight"):
        trainer(max_steps=4).fit(module, noisy_loader())

    G, D = smooth_pair()
    for batch in list(noisy_loader())[:4]:
        set_gradient(D, [critic_loss(G, D, batch)], 0.1)
        sgd(D.parameters()).step()
        set_gradient(G, [sum(denoising_terms(G, D, batch).values())], 0.1)
        sgd(G[2].parameters()).step()
    assert_close(list(module.parameters()), [*G.parameters(), *D.parameters()])


class Weighted(Denoiser):
    """A parameter outside both networks is added to both losses, once to the generator's and twice to the other."""

    def __init__(self, **options):
        super().__init__(*smooth_pair(), partial(torch.optim.SGD, lr=1), **options)
        self.extra = nn.Parameter(torch.zeros((), dtype=torch.float64))

    def discriminator_loss(self, batch):
        return super().discriminator_loss(batch) + 2 * self.extra

    def generator_loss(self, batch):
        return sum(super().generator_loss(batch).values()) + self.extra


def test_a_parameter_of_neither_player_collects_no_gradients_from_earlier_steps():
    module = Weighted()
    with pytest.warns(FogdaWarning, match="extra"):
        trainer(max_steps=4).fit(module, noisy_loader())
    assert module.extra.grad == 1


@pytest.mark.parametrize("order", ["discriminator_first", "simultaneous"])
def test_a_parameter_that_a_subclass_adds_to_an_optimizer_follows_that_players_loss_alone(order):
    class Trained(Weighted):
        def configure_optimizers(self):
            optimizers = super().configure_optimizers()
            optimizers[0].add_param_group({"params": [self.extra]})
            return optimizers

    module = Trained(order=order)
    trainer(max_steps=4).fit(module, noisy_loader())
    assert module.extra == -4


class Scheduled(Denoiser):
    steps_in = None

    def configure_optimizers(self):
        optimizers = super().configure_optimizers()
        return optimizers, [torch.optim.lr_scheduler.ExponentialLR(optimizers[0], 0.5)]

    def on_train_batch_end(self, *arguments):
        super().on_train_batch_end(*arguments)
        if self.steps_in == "iteration" and self.between_iterations:
            self.lr_schedulers().step()

    def on_train_epoch_end(self):
        if self.steps_in == "epoch":
            self.lr_schedulers().step()


@pytest.mark.parametrize(("steps_in", "steps"), [("iteration", 6), ("epoch", 3)])
def test_a_scheduler_that_the_subclass_steps_gets_no_warning(steps_in, steps):
    module = Scheduled(*smooth_pair(), adam, d_steps=2)
    module.steps_in = steps_in
    trainer(max_epochs=3).fit(module, noisy_loader(count=16))
    assert module.trainer.optimizers[0].param_groups[0]["lr"] == 0.01 * 0.5**steps


@pytest.mark.parametrize(("max_steps", "warned_at"), [(2, 2), (99, 5)], ids=["at the end", "after an epoch"])
def test_a_scheduler_that_nothing_steps_is_named(max_steps, warned_at):
    module = Scheduled(*smooth_pair(), adam)
    with pytest.raises(FogdaWarning, match="schedule="):  # warnings are errors here
        trainer(max_steps=max_steps).fit(module, noisy_loader(count=16))
    assert module.iteration == warned_at


def test_a_subclass_may_use_common_names_for_its_own_attributes():
    gan = GAN(*pair(keep_dropout=False), 3, accumulate=2, clip=1)
    gan.weights = {"l1": 100}
    gan.clip = nn.Identity()
    gan.accumulate = None
    trainer(max_steps=1).fit(gan, loader())
    assert torch.equal(gan.snapshot()[0].weight, gan.generator[0].weight)
