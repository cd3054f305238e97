"""The options that `solve` and `saddle` share."""

from dataclasses import dataclass

from fogda_torch._common.checks import number, one_of, whole


@dataclass(kw_only=True)
class Options:
    """The options of one solve, as `solve` describes them. Those of a named method are checked by `NamedRun`."""

    method: str | None
    step_size: float | None
    lipschitz: float | None
    tol: float
    max_iter: int
    alpha: float | None
    restart: bool
    check_every: int
    progress: bool | None
    differentiable: bool

    def __post_init__(self) -> None:
        self.tol = number("tol", self.tol, least=0)
        self.max_iter = whole("max_iter", self.max_iter, least=0)
        self.check_every = whole("check_every", self.check_every)
        self.differentiable = one_of("differentiable", self.differentiable, (False, True))

    def naming_a_method(self) -> list[str]:
        """The options that were given and that choose a named method in place of the default."""
        given = [name for name in ("method", "step_size", "lipschitz", "alpha") if getattr(self, name) is not None]
        if self.restart:
            given.append("restart")
        return given
