"""The kinds of a generator's weights. It imports no torch, since the commands' help lists them."""

WEIGHTS = ("last", "last_z", "uniform", "ema", "ema_slow")
