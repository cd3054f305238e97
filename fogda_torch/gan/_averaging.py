"""The callback that asks for averages of the generator's weights. The module computes them, in `_averages.py`."""

from fogda_torch._common.checks import InputError, number
from fogda_torch.gan._adversarial import Adversarial, averages_of, start_averaging
from fogda_torch.gan._averages import Averages
from fogda_torch.gan._lightning import pl, warn_if_ambiguous


class Averaging(pl.Callback):
    """A Lightning callback that has the module keep averages of its generator's weights.

    `module.snapshot(kind)` gives an average as a network. With w_t the weights after iteration t, and w_0 the first:

        uniform_t = (w_1 + … + w_t) / t
        ema_t     = decay·ema_{t−1} + (1 − decay)·w_t,  from ema_0 = w_0

    With lookahead, `ema_slow` is the EMA of the slow weights, updated at each sync.

    The averages belong to the generator. They continue in a later fit of it, under this callback or another, and
    another generator gets its own. Frozen parameters are not averaged, and take no memory. One that is unfrozen or
    added later is averaged as if it had always had the value that it has then.

    Args:
        decay: the decay of the exponential moving average (EMA). By default it is (1 + t)/(10 + t) at update t, up
            to the paper's 0.9999, so that a run of any length forgets its start.

    Raises:
        ValueError: if `decay` is not in [0, 1), or the module is not an `Adversarial`.

    Examples:
        >>> import pytorch_lightning as pl
        >>> from fogda_torch.gan import GAN, Averaging
        >>> gan = GAN(torch.nn.Linear(4, 2), torch.nn.Linear(2, 1), latent_dim=4)
        >>> trainer = pl.Trainer(max_steps=3, callbacks=[Averaging(0.999)], barebones=True)
        >>> trainer.fit(gan, torch.utils.data.DataLoader(torch.randn(64, 2), batch_size=16))
        >>> list(gan.weights())
        ['last', 'last_z', 'uniform', 'ema']

    References:
        Yazıcı, Foo, Winkler, Yap, Piliouras and Chandrasekhar, The Unusual Effectiveness of Averaging in GAN
        Training, ICLR 2019.
    """

    def __init__(self, decay: float | None = None) -> None:
        warn_if_ambiguous()
        self._decay = None if decay is None else number("decay", decay, least=0, below=1)
        self._averages = Averages()  # those of the last fit
        self._loaded: dict[str, object] | None = None  # from a checkpoint, until a fit starts

    def on_fit_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if not isinstance(pl_module, Adversarial):
            raise InputError(f"Averaging works with GAN or Adversarial, not with {type(pl_module).__name__}")
        averages = averages_of(pl_module)
        if self._loaded is not None:
            averages.load_state_dict(self._loaded)
        elif not averages.means and self._averages.is_kept_for(pl_module.generator):
            # A new module has been made around the generator of the last fit.
            averages.load_state_dict(self._averages.state_dict())
        start_averaging(pl_module, self._decay)
        self._averages = averages
        self._loaded = None

    def state_dict(self) -> dict[str, object]:
        return self._loaded or self._averages.state_dict()

    def load_state_dict(self, state_dict: dict[str, object]) -> None:
        self._loaded = dict(state_dict)

    def teardown(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        # A checkpoint that was only validated must not reach a later fit.
        if stage != "fit":
            self._loaded = None
