"""The constants and options of the priors."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import Any, Literal

import jax

from jqvp.kernels.protocols import Code, StepPrior, follows_protocol

Column = str | int

_NUMBERS = ("scale_shape", "scale_rate", "intercept_sd", "common_scale", "step_scale")
BY_COLUMN = ("unshrunk", "free", "normal")
_STEPS = ("horseshoe", "lasso", "gigg")
# What a model may have no use for. The lasso is a prior for the steps of a walk only.
OPTIONS = ("common_scale", "step_scale", "unshrunk", "free", "normal", "steps", "intercept_walk")
OPTIONS += ("steps='lasso'",)  # type: ignore[assignment]


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, kw_only=True)
class Prior:
    """Every constant and option of the priors, as a pytree.

    With `standardize=True`, the numbers refer to the scaled data, but for those of `normal`. T is
    the number of rows, or the sum of the frequency weights. Covariates go by name or by column
    position; a kernel takes only positions.

    Attributes:
        scale_shape: The shape of the inverse-gamma prior on each level's likelihood scale.
        scale_rate: Its rate.
        intercept_sd: The standard deviation of a zero-mean normal prior on each intercept, for
            the centred data. The default is flat.
        common_scale: The half-Cauchy scale of the global shrinkage of the common slopes β_0.
            None means 1/√(TQ), or 1/√T in the `smooth` model.
        step_scale: The half-Cauchy scale of the global shrinkage ν of the changes across levels.
            None means 1/√T.
        unshrunk: Covariates whose common slope gets a flat prior. Its changes across levels are
            still shrunk. In the `horseshoe` model, which has no common slope, they are flat at
            every level.
        steps: The prior on the changes across levels: "horseshoe"; "gigg", which shrinks each
            covariate's together; "lasso", which makes `centred` the Bayesian fused lasso; or a
            `StepPrior` of your own.
        intercept_walk: In the `centred` model, make the intercepts a random walk too, with step
            variances ν_q² (the paper's QVP_α). `intercept_sd` then applies to the first one.
        free: Covariates, such as a treatment, whose slope is flat at every level. `jqvp.sample`
            also keeps the shrinkage of correlated covariates from biasing it.
        normal: For some covariates, the (mean, sd) of a normal prior on the slope's mean over the
            levels, in the units of your data. Its changes across levels are still shrunk.

    Examples:
        >>> prior = jqvp.Prior(free=["union"], normal={"educ": (0.08, 0.02)})
        >>> prior.free
        ('union',)
    """

    scale_shape: float = 0.1
    scale_rate: float = 0.1
    intercept_sd: float = math.inf
    common_scale: float | None = None
    step_scale: float | None = None
    unshrunk: Sequence[Column] = ()
    steps: Literal["horseshoe", "lasso", "gigg"] | StepPrior | Code = "horseshoe"
    intercept_walk: bool = False
    free: Sequence[Column] = ()
    normal: Mapping[Any, tuple[float, float]] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            name: _columns(name, getattr(self, name)) for name in BY_COLUMN[:2]
        }
        checked |= {"steps": _steps(self.steps), "normal": _normal(self.normal)}
        for name in _NUMBERS:
            value = getattr(self, name)
            if value is not None or not name.endswith("_scale"):
                checked[name] = _number(f"{name}={value!r}", value, finite=name != "intercept_sd")
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.intercept_walk not in (True, False):
            raise ValueError(
                f"Prior(intercept_walk={self.intercept_walk!r}) must be True or False."
            )
        if self.intercept_walk and self.steps not in ("horseshoe", "lasso"):
            raise ValueError(
                f"Prior(intercept_walk=True) needs a global scale for each level, which "
                f"steps={self.steps!r} lacks. Leave out one of the two."
            )
        if self.step_scale is not None and isinstance(self.steps, Code):
            raise ValueError("Your own steps= would ignore Prior(step_scale=...). Leave that out.")
        if both := [name for name in self.normal if name in (*self.unshrunk, *self.free)]:
            raise ValueError(
                f"The covariate {both[0]!r} has both a normal prior and a flat one. Give only one."
            )

    @property
    def given(self) -> list[str]:
        """Those of `OPTIONS` that are not at their default."""
        default = Prior()
        changed = {name for name in BY_COLUMN if getattr(self, name)}
        changed |= {
            n for n in ("steps", "intercept_walk") if getattr(self, n) != getattr(default, n)
        }
        changed |= {n for n in ("common_scale", "step_scale") if getattr(self, n) is not None}
        return [name for name in OPTIONS if name in changed or name == f"steps={self.steps!r}"]

    def only(self, columns: Sequence[Column]) -> "Prior":
        """The prior less what it says of any other covariates."""
        return replace(
            self,
            unshrunk=[name for name in self.unshrunk if name in columns],
            free=[name for name in self.free if name in columns],
            normal={name: pair for name, pair in self.normal.items() if name in columns},
        )

    def renamed(self, rename: Callable[[Column], Column]) -> "Prior":
        """The same prior, with each covariate under another name."""
        return replace(
            self,
            unshrunk=list(map(rename, self.unshrunk)),
            free=list(map(rename, self.free)),
            normal={rename(name): pair for name, pair in self.normal.items()},
        )

    def tree_flatten(self) -> tuple[tuple, tuple]:
        numbers = (*(getattr(self, name) for name in _NUMBERS), tuple(self.normal.values()))
        return numbers, (self.unshrunk, self.steps, self.intercept_walk, self.free, (*self.normal,))

    @classmethod
    def tree_unflatten(cls, options: tuple, numbers: tuple) -> "Prior":
        prior = object.__new__(cls)  # JAX passes placeholders, which the checks would refuse
        normal = dict(zip(options[-1], numbers[-1], strict=True)) if options[-1] else {}
        for one, value in zip(fields(cls), (*numbers[:-1], *options[:-1], normal), strict=True):
            object.__setattr__(prior, one.name, value)
        return prior


def _number(what: str, value: Any, *, finite: bool = True, positive: bool = True) -> Any:
    if isinstance(value, jax.core.Tracer):
        return value
    number = value.item() if getattr(value, "shape", None) == () else value
    if not isinstance(number, Real) or not float(number) > (0 if positive else -math.inf):
        raise ValueError(f"Prior({what}) must be a {'positive' if positive else 'finite'} number.")
    if finite and math.isinf(number):
        raise ValueError(f"Prior({what}) must be finite.")
    return float(number)


def _columns(option: str, given: Any) -> tuple[Column, ...]:
    listed: Any = [given] if isinstance(given, str | Real | None) else given
    names = tuple(name.item() if hasattr(name, "item") else name for name in listed)
    if any(type(name) not in (str, int) for name in names):
        raise ValueError(f"Prior({option}={names!r}) must hold column names or positions.")
    return names


def _steps(steps: Any) -> Any:
    if follows_protocol(steps):
        return Code(steps)
    if not (isinstance(steps, Code) or (isinstance(steps, str) and steps in _STEPS)):
        raise ValueError(
            f"Prior(steps={steps!r}) must be 'horseshoe' or 'lasso' or 'gigg', or an instance of "
            "your own class with the methods init and update."
        )
    return steps


def _normal(given: Any) -> dict[Column, tuple[float, float]]:
    try:
        pairs = {name: (mean, sd) for name, (mean, sd) in dict(given or {}).items()}
    except (TypeError, ValueError):
        raise ValueError(
            f"Prior(normal={given!r}) must give each covariate a (mean, sd), as in "
            "normal={'income': (0.5, 0.1)}."
        ) from None
    return {
        name: (
            _number(f"normal=...): the mean of {name!r} ({mean!r}", mean, positive=False),
            _number(f"normal=...): the sd of {name!r} ({sd!r}", sd),
        )
        for name, (mean, sd) in zip(_columns("normal", list(pairs)), pairs.values(), strict=True)
    }
