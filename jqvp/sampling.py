"""`sample`, `approximate` and `sample_many`, which join the inputs, the engines and the results."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

from jqvp.data.censoring import Limit
from jqvp.data.dataset import Dataset, prepare
from jqvp.data.wording import listed
from jqvp.engines.gibbs.resources import kept_bytes
from jqvp.engines.posterior import Posterior
from jqvp.engines.running import fit_each, fit_one
from jqvp.engines.settings import Settings
from jqvp.errors import ConvergenceWarning, SamplingError, warn
from jqvp.inference.dependence import Dependence
from jqvp.inference.options import dependence_of_fit
from jqvp.kernels.prior import Prior
from jqvp.kernels.protocols import SlopePrior
from jqvp.kernels.sampler import Sampler
from jqvp.memory import require_memory
from jqvp.results.fit import Fit


def sample(
    y: Any,
    X: Any = None,
    *,
    quantiles: int | float | Iterable[float] = 19,
    model: str | Sampler | SlopePrior | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    max_draws: int | None = None,
    chains: int = 4,
    seed: Any = 0,
    standardize: bool = True,
    prior: Prior | None = None,
    freq_weights: Any = None,
    sampling_weights: Any = None,
    cluster: Any = None,
    hac_lags: int | None = None,
    time: str | None = None,
    censored: tuple[Limit, Limit] | None = None,
    split_panel: bool = True,
    learning_rate: float | None = None,
    missing: Literal["raise", "drop"] = "raise",
    dtype: Any = "float64",
    progress: bool | Literal["auto"] = "auto",
    **unknown: Any,
) -> Fit:
    """Fit a Bayesian quantile regression at many quantiles at once.

    Ctrl-C returns the draws so far, with a warning.

    Args:
        y: The response, or a formula such as `"foodexp ~ income"`. Columns after a bar, as in
            `"wage ~ union | person + year"`, get an effect for each of their groups.
        X: The covariates, with no intercept column; or the formula's table; or None.
        quantiles: A count Q, for the levels q/(Q+1), or the levels themselves in any order.
        model: "asis", "smooth", "noncentred", "centred", "composite", "independent" or "horseshoe".
            Or a sampler, such as `jqvp.centred`, or a `SlopePrior` of your own. The default is
            "asis", or "smooth" if the formula has `s(x)` or `re(g)`.
        draws: The draws to keep in each chain. By default the chains run until every intercept
            and slope has R-hat ≤ 1.01 and bulk ESS ≥ 400.
        warmup: The sweeps to discard first. By default 200, or a tenth of a run that needs more
            than 2,000 sweeps to converge.
        thin: The sweeps from one kept draw to the next. By default 1, doubled whenever a run to
            convergence holds more than 2,000 draws in a chain.
        max_draws: Where a run to convergence gives up and warns: 50,000 draws in each chain by
            default, counted before automatic thinning.
        chains: The number of chains.
        seed: An int or a JAX key.
        standardize: Put the priors on scaled data, so that the fit does not depend on the units.
            Results are in the user's units either way.
        prior: The constants and options of the priors.
        freq_weights: How many times each row counts, or the name of that column.
        sampling_weights: Survey weights, or the name of that column. They are rescaled to mean 1.
        cluster: A column's name or a label for each row, where rows that share one may be
            dependent; two for two-way clusters. It changes no draw. The fit remembers it, for
            every standard error that it gives. A panel is clustered on its first set of groups
            unless told otherwise; False asks for independent rows.
        hac_lags: Likewise for a time series: the lags of Newey–West's standard errors.
        time: The column or level of the index that dates the rows, for `hac_lags` and
            `Fit.split_panel`. By default an index of dates, periods or repeated whole numbers, or
            else a column of dates by which the table is sorted. It is a covariate only if a
            formula names it.
        censored: The limits (lower, upper) at which the response is cut off: numbers, names of
            columns, or None for an open side. Levels that the data then cannot identify are left
            out, with a warning.
        split_panel: Correct a panel whose groups are short, which would otherwise understate
            differences across quantiles. See `Fit.split_panel`.
        learning_rate: A power on the likelihood. Below 1, the prior counts for more. By default
            the model's own, or a lower one if the formula has `s(x)` or `re(g)`.
        missing: "raise" refuses incomplete rows. "drop" leaves them out, and says how many.
        dtype: "float64", or "float32" for GPUs.
        progress: Whether to show a bar. By default, in a terminal or a notebook.
        **unknown: Refused, with the nearest real option.

    Examples:
        >>> fit = jqvp.sample("foodexp ~ income", engel, cluster=engel.index // 5)
        >>> fit.summary().columns.name
        '90% calibrated, clustered'
    """
    if "batch_size" in unknown:
        raise TypeError("batch_size is an option of jqvp.sample_many: one data set is one batch.")
    if "engine" in unknown:
        raise TypeError("jqvp.sample always runs the exact sampler. The other is jqvp.approximate.")
    settings = Settings.parse(
        quantiles=quantiles,
        model=model,
        draws=draws,
        warmup=warmup,
        thin=thin,
        max_draws=max_draws,
        chains=chains,
        seed=seed,
        standardize=standardize,
        prior=prior,
        learning_rate=learning_rate,
        dtype=dtype,
        progress=progress,
        split_panel=split_panel,
        **unknown,
    )
    dataset = _read(
        y, X, freq_weights, sampling_weights, missing=missing, censored=censored, time=time
    )
    return _fit(dataset, settings, cluster, hac_lags)


def approximate(
    y: Any,
    X: Any = None,
    *,
    quantiles: int | float | Iterable[float] = 19,
    model: str | Sampler = "smooth",
    draws: int | None = None,
    seed: Any = 0,
    standardize: bool = True,
    prior: Prior | None = None,
    freq_weights: Any = None,
    sampling_weights: Any = None,
    cluster: Any = None,
    hac_lags: int | None = None,
    time: str | None = None,
    censored: tuple[Limit, Limit] | None = None,
    split_panel: bool = True,
    learning_rate: float | None = None,
    missing: Literal["raise", "drop"] = "raise",
    **unknown: Any,
) -> Fit:
    """Fit a Gaussian approximation to the posterior that `sample` draws, in a fraction of the time.

    It runs no chains and compiles nothing. Explore with it, and confirm with `sample`.

    Args:
        y: As in `sample`, like `X` and every option that is not listed here.
        model: "smooth", "centred", "composite", "horseshoe" or "independent".
        draws: How many independent draws to make, if anything needs them. By default 2,000.
        seed: For those draws. The estimates and their errors do not depend on it, except through
            the halves of a short panel whose time is not known.
        **unknown: Refused, with the nearest real option.

    Examples:
        >>> quick = jqvp.approximate("foodexp ~ income", engel)
        >>> quick.table("income", [0.1, 0.9], digits=1).to_frame().iloc[0].tolist()
        ['0.4', '0.7']
    """
    settings = Settings.parse(
        engine="approximate",
        quantiles=quantiles,
        model=model,
        draws=draws,
        seed=seed,
        standardize=standardize,
        prior=prior,
        split_panel=split_panel,
        learning_rate=learning_rate,
        **unknown,
    )
    dataset = _read(
        y, X, freq_weights, sampling_weights, missing=missing, censored=censored, time=time
    )
    return _fit(dataset, settings, cluster, hac_lags)


def _fit(dataset: Dataset, settings: Settings, cluster: Any, hac_lags: int | None) -> Fit:
    found = fit_one(dataset, settings, (0,), dependence_of_fit(dataset, cluster, hac_lags))
    if found.interrupted or not found.converged:
        warn(found.convergence, ConvergenceWarning)
    return Fit(found)


def sample_many(
    ys: Any,
    Xs: Any = None,
    *,
    reduce: Callable[[Fit], Any] | None = None,
    batch_size: int | None = None,
    freq_weights: Any = None,
    sampling_weights: Any = None,
    cluster: Any = None,
    hac_lags: int | None = None,
    time: str | None = None,
    censored: tuple[Limit, Limit] | None = None,
    missing: Literal["raise", "drop"] = "raise",
    **options: Any,
) -> list[Any]:
    """Fit many data sets with one compiled program, on every core and device.

    Each data set has its own random stream, and stops when it has converged. The first gets the
    fit that `sample` would give it. Ctrl-C returns the fits finished so far, with a warning.

    Args:
        ys: The responses: an array with a leading axis of data sets, or a list whose members may
            differ in length. Or one formula for all.
        Xs: The covariates or tables, likewise.
        reduce: A function of a fit. Only its values are kept, so the draws never pile up. It is
            called from worker threads.
        batch_size: The data sets that each device takes in one vmapped call. By default one on
            a CPU, where threads do better, and as many as fit in memory on an accelerator.
        freq_weights: A vector for each data set, or one column name for all.
        sampling_weights: Likewise.
        cluster: Likewise, or two column names for all.
        hac_lags: As in `sample`, like `time`, `censored` and `missing`.
        **options: Any other option of `sample`. Or `engine="approximate"`, with those of
            `approximate`.

    Returns:
        A list of the fits, or of what `reduce` made of them.

    Examples:
        >>> tables = [engel, engel.assign(foodexp=2 * engel.foodexp)]
        >>> slopes = jqvp.sample_many(
        ...     "foodexp ~ income", tables, reduce=lambda fit: fit.beta.mean()
        ... )
        >>> round(slopes[1] / slopes[0])
        2
    """
    settings = Settings.parse(batch_size=batch_size, **options)
    if reduce is not None and not callable(reduce):
        raise TypeError(f"reduce must be a function of a fit; got {reduce!r}.")
    members = _members(ys=ys, Xs=Xs, freq_weights=freq_weights, sampling_weights=sampling_weights)
    named = isinstance(cluster, list | tuple) and all(isinstance(name, str) for name in cluster)
    clusters = [cluster] * len(members)
    if not named and not isinstance(cluster, bool):
        clusters = [own for _, own in _members(ys=members, cluster=cluster)]
    dependences: list[Dependence] = []
    notes: dict[int, tuple[str, ...]] = {}
    unconverged: list[int] = []

    def read(number: int) -> Dataset:
        y, X, freq, sampling = members[number]
        try:
            data = _read(
                y, X, freq, sampling, missing=missing, censored=censored, time=time, quiet=True
            )
            if number == len(dependences):
                dependences.append(dependence_of_fit(data, clusters[number], hac_lags))
        except (ValueError, TypeError, KeyError) as error:
            raise type(error)(f"Data set {number}: {error}") from error
        return data

    def finish(number: int, posterior: Posterior) -> Any:
        fit = Fit(posterior.assuming(dependences[number]))
        if found := fit.posterior.notes:
            notes[number] = found
        if not fit.converged:
            unconverged.append(number)
        return fit if reduce is None else reduce(fit)

    # Every data set is checked before anything compiles, and read again when its turn comes.
    shapes = [read(number).X.shape for number in range(len(members))]
    if reduce is None and settings.engine == "gibbs":
        remedy = "pass reduce=, to keep only a function of each fit, or ask for fewer draws"
        total = sum(kept_bytes(settings, size) for _, size in shapes)
        require_memory(total, f"The draws of {len(shapes):,} fits", remedy)
    lengths = [length for length, _ in shapes]
    jobs = ((read(number), (number,)) for number in range(len(members)))
    results: list[Any] = []
    try:
        for result in fit_each(
            jobs, settings, finish, rows=_few_lengths(lengths), total=len(shapes)
        ):
            if isinstance(result, SamplingError):
                raise SamplingError(f"Data set {len(results)}: {result}")
            results.append(result)
    except KeyboardInterrupt:
        if not results:
            raise
        warn(
            f"Interrupted: these are the first {len(results)} of {len(shapes)} fits.",
            ConvergenceWarning,
        )
    if notes:
        warn(
            f"Data set(s) {listed(sorted(notes))} drew warnings. The first: {notes[min(notes)][0]}"
        )
    if unconverged:
        warn(
            f"{len(unconverged)} of {len(shapes)} fits have not converged: data set(s) "
            f"{listed(sorted(unconverged))}. Print one to see what to do.",
            ConvergenceWarning,
        )
    return results


def _read(y: Any, X: Any, freq: Any, sampling: Any, **options: Any) -> Dataset:
    if isinstance(y, str):
        from jqvp.data.formula import split_groups

        y, options["groups"] = split_groups(y)
    return prepare(y, X, freq_weights=freq, sampling_weights=sampling, **options)


def _members(**arguments: Any) -> list[tuple]:
    """The arguments of each data set. None or a text stands for all of them."""
    batched = {name: a for name, a in arguments.items() if not isinstance(a, str | None)}
    for name, argument in batched.items():
        if not isinstance(argument, Sequence) and not hasattr(argument, "__array_namespace__"):
            raise TypeError(
                f"{name} must be a list with one member for each data set, or an array with a "
                f"leading axis of them; got a {type(argument).__name__}. For one, use jqvp.sample."
            )
    counts = {name: len(argument) for name, argument in batched.items()}
    if len(set(counts.values())) != 1 or 0 in counts.values():
        raise ValueError(f"Give the same number of data sets, at least one, in each; got {counts}.")
    count = max(counts.values())
    columns = [a if name in batched else [a] * count for name, a in arguments.items()]
    return list(zip(*columns, strict=True))


def _few_lengths(lengths: Iterable[int]) -> list[int]:
    """Lengths to pad to, such that none is more than doubled."""
    chosen: list[int] = []
    for length in sorted(set(lengths), reverse=True):
        if not chosen or 2 * length < chosen[-1]:
            chosen.append(length)
    return chosen
