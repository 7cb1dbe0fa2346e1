"""How long chains run: warm-up, thinning, and when to stop.

The schedule depends on the options alone, so data sets in one batch keep in step, and each stops
where it would have stopped by itself.
"""

from dataclasses import replace

from jqvp.data.scaling import Scaling
from jqvp.engines.gibbs.diagnostics import Diagnostics, coefficients, diagnose, suspects
from jqvp.engines.gibbs.run import Run
from jqvp.engines.settings import Settings

WARMUP = 200
MAX_DRAWS = 50_000
FIRST_DRAWS = 500
GROWTH = 0.25
WARMUP_SHARE = 0.1
_MOST_KEPT = 2000


def most_kept(settings: Settings) -> int:
    """The most draws that a chain can come to hold."""
    limit = settings.max_draws or MAX_DRAWS
    return settings.draws or (
        limit if settings.thin else min(limit, int(_MOST_KEPT * (1 + GROWTH)))
    )


def next_draws(run: Run, settings: Settings) -> int:
    """How many more draws to make before looking again. None are left at the limit."""
    if settings.draws is not None:
        return settings.draws - run.length
    first_warmup = WARMUP if settings.warmup is None else settings.warmup
    allowed = (settings.max_draws or MAX_DRAWS) * (settings.thin or 1)
    left = (allowed - (run.sweeps - first_warmup)) // run.thin
    return min(left, int(run.length * GROWTH) if run.length else FIRST_DRAWS)


def review(run: Run, settings: Settings, scaling: Scaling) -> tuple[Run, Diagnostics]:
    """Lengthen the warm-up and thin the draws, where the user left that open; then diagnose.

    Diagnosing every coefficient at each look would take nearly as long as sampling. So the likely
    worst go first, and the rest only if those pass. Also give the diagnostics that decided.
    """
    keep, thin = range(run.length), run.thin
    if settings.warmup is None:
        keep = keep[max(0, int(WARMUP_SHARE * run.sweeps - run.warmup) // thin) :]
    if settings.thin is None and len(keep) > _MOST_KEPT:
        keep, thin = keep[len(keep) % 2 + 1 :: 2], 2 * thin
    draws = {name: values[:, keep.start :: keep.step] for name, values in run.draws.items()}
    run = replace(run, draws=draws, thin=thin, warmup=run.sweeps - len(keep) * thin)
    values = scaling.unreached(coefficients(draws, scaling))
    if not (found := diagnose(suspects(values))).converged:
        return run, found
    found = diagnose(values)
    return replace(run, diagnostics=found), found
