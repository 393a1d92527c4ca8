"""The choices that shape a bundle."""

from dataclasses import dataclass

from cbfgen.emit.real import FLOAT64, REALS, Real
from cbfgen.emit.solver import KINDS, check_solver
from cbfgen.errors import CbfgenError, suggest

CHOICES = {"solver": KINDS, "posterior": ("compact", "exact"), "real": tuple(REALS)}
_MOST_ITERATIONS = 10_000


@dataclass(frozen=True)
class Options:
    solver: str = "direct"
    posterior: str = "compact"
    real: str = "float64"
    flash_budget: int | None = None
    """Bytes for the posterior's tables."""
    max_iterations: int | None = None
    """After so many of the solver's, any step ends with the best input so far."""

    def __post_init__(self) -> None:
        for option, known in CHOICES.items():
            if (value := getattr(self, option)) not in known:
                raise CbfgenError(f"--{option}: '{value}' is not known; {suggest(str(value), known)}.")
        check_solver(self.solver, self.type)
        if self.max_iterations is not None and not 1 <= self.max_iterations <= _MOST_ITERATIONS:
            raise CbfgenError(f"--max-iterations: give a whole number from 1 to {_MOST_ITERATIONS:,}.")
        if self.type != FLOAT64 and self.posterior == "exact":
            raise CbfgenError(
                f"the exact posterior needs float64: in {self.real} its variance is lost to rounding. "
                "Use --posterior compact, whose cone lies inside the exact one."
            )

    @property
    def type(self) -> Real:
        return REALS[self.real]
