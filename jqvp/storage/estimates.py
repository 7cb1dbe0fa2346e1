"""An `Estimate` as a tree of arrays, in the newest format. `migrations` brings older ones to it."""

import json
from dataclasses import fields, replace
from typing import Any

import numpy as np
import xarray as xr

from jqvp.data import arguments
from jqvp.data.dataset import Dataset
from jqvp.data.design import DesignSpec
from jqvp.data.packing import from_arrow, pack, pack_scaling, to_arrow, unpack, unpack_scaling
from jqvp.data.scaling import Scaling
from jqvp.engines.approximate.approximated import Approximated
from jqvp.engines.approximate.approximation import Approximation
from jqvp.engines.estimate import Estimate, Point, WithoutData
from jqvp.engines.gibbs.run import Run
from jqvp.engines.gibbs.sampled import Sampled
from jqvp.engines.posterior import Correction, Posterior
from jqvp.engines.settings import Settings
from jqvp.inference.covariance import Covariance
from jqvp.inference.dependence import INDEPENDENT, Dependence
from jqvp.inference.groups import GroupEffects
from jqvp.inference.random_effects import RandomEffects
from jqvp.inference.tails import Tails
from jqvp.storage.codec import from_group, to_group

Groups = dict[str, Any]


def to_tree(fit: Estimate, include_data: bool = True) -> xr.DataTree:
    """All that it needs to be made again. One that has no data is stored without."""
    data = fit.dataset if arguments.flag("include_data", include_data) else None
    groups: Groups = {"/": xr.Dataset(attrs={"design": fit.design.to_json(), "rows": fit.rows})}
    if data is not None:
        groups["data"] = to_group(pack(data))
    if data is None or isinstance(fit, Point):  # which may have another estimate's
        groups["/"].attrs["tails"] = json.dumps(fit.tails)
        groups |= _pack_effects(fit.group_effects) if fit.group_effects else {}
    if isinstance(fit, Point):
        groups["/"].attrs.update(method=fit.method)
        groups["lines"] = to_group({"levels": fit.levels, "coefficients": fit.coefficients})
    else:
        assert isinstance(fit, Posterior)
        _pack_posterior(groups, fit, data is not None)
    return xr.DataTree.from_dict(groups)


def from_tree(tree: Any) -> Estimate:
    """The inverse of `to_tree`, for a whole tree or a node of a larger one."""
    attrs, design = tree.attrs, DesignSpec.from_json(tree.attrs["design"])
    data = unpack(from_group(tree["data"]), design) if "data" in tree.children else None
    if "lines" in tree.children:
        levels, lines = (from_group(tree["lines"])[name] for name in ("levels", "coefficients"))
        kept = Point(_without_data(tree, design), levels, lines, attrs["method"])
        return kept if data is None else Point(data, levels, lines, attrs["method"], kept)
    scaling, dependence = unpack_scaling(from_group(tree["scaling"])), INDEPENDENT
    source: Dataset | WithoutData = data or _without_data(tree, design, scaling)
    if "dependence" in tree.children:
        stored = from_group(tree["dependence"])
        dependence = Dependence(tuple(stored["codes"]), int(stored["lags"]))
    settings = Settings.from_json(attrs["settings"]).for_design(design)
    correction = None
    if "correction" in tree.children:
        stored = from_group(tree["correction"])
        correction = Correction(stored["shift"], widens=bool(stored["widens"]))
    if settings.engine == "gibbs":
        return Sampled(source, scaling, settings, _unpack_run(tree), dependence, correction)
    arrays: dict[str, Any] = {name: x[()] for name, x in from_group(tree["approximation"]).items()}
    return Approximated(source, scaling, settings, Approximation(**arrays), dependence, correction)


def _pack_posterior(groups: Groups, fit: Posterior, with_data: bool) -> None:
    groups["/"].attrs.update(settings=fit.settings.to_json(), notes=json.dumps(fit.notes))
    groups["scaling"], codes = to_group(pack_scaling(fit.scaling)), fit.dependence.codes
    if not with_data:
        own = fit.covariance
        arrays = {"blocks": own.blocks, "freedom": own.freedom, "basis": own.basis}
        arrays |= {} if own.whole is None else {"whole": own.compressed_root()}
        groups["covariance"] = to_group(arrays)
        if fit.is_shrunk and fit.debiased is not None:
            groups["debiased"] = to_tree(fit.debiased, include_data=False)
        codes = tuple(way[:0] for way in codes)  # enough to name the intervals
    if codes:
        groups["dependence"] = to_group({"codes": np.stack(codes), "lags": fit.dependence.lags})
    if fit.correction is not None:
        groups["correction"] = to_group({"shift": fit.correction.shift, "widens": int(fit.widened)})
    if isinstance(fit, Sampled):
        _pack_run(groups, fit.run, fit.settings)
    else:
        run = fit.run if with_data else replace(fit.run, row_curvatures=np.zeros(0))
        groups["approximation"] = to_group({f.name: getattr(run, f.name) for f in fields(run)})


def _without_data(tree: Any, design: DesignSpec, scaling: Scaling | None = None) -> WithoutData:
    covariance, attrs = None, tree.attrs
    if scaling is not None:
        covariance = Covariance(**from_group(tree["covariance"]), scaling=scaling)
    return WithoutData(
        design,
        int(attrs["rows"]),
        tuple(json.loads(attrs.get("notes", "[]"))),
        covariance,
        _unpack_effects(tree, design) if design.groups or design.random else None,
        Tails.of(json.loads(attrs["tails"])),
        from_tree(tree["debiased"]) if "debiased" in tree.children else None,
    )


def _pack_run(groups: Groups, run: Run, settings: Settings) -> None:
    counts = {name: int(getattr(run, name)) for name in ("sweeps", "warmup", "thin", "interrupted")}
    groups["/"].attrs.update(counts)
    groups["draws"] = xr.Dataset(
        {
            name: (("chain", "draw", *parameter.dimensions), run.draws[name])
            for name, parameter in settings.parameters.items()
        }
    )
    groups["keys"], groups["state"] = to_group({"keys": run.keys}), to_group(run.state)
    if run.near:
        groups["near"] = to_group(run.near | {"refused": run.refused})


def _unpack_run(tree: Any) -> Run:
    near: dict[str, Any] = from_group(tree["near"]) if "near" in tree.children else {}
    return Run(
        draws=from_group(tree["draws"]),
        state=from_group(tree["state"]),
        keys=from_group(tree["keys"])["keys"],
        sweeps=int(tree.attrs["sweeps"]),
        warmup=int(tree.attrs["warmup"]),
        thin=int(tree.attrs["thin"]),
        interrupted=bool(tree.attrs["interrupted"]),
        refused=near.pop("refused", 0),
        near=near,
    )


def _pack_effects(effects: GroupEffects) -> dict[str, xr.Dataset]:
    labels = tuple(to_arrow(list(own.items())) for own in effects.labels)  # type: ignore[arg-type]
    by_name = vars(effects) | {"labels": labels}
    return {
        f"effects{number}": to_group({name: by_set[number] for name, by_set in by_name.items()})
        for number in range(len(labels))
    }


def _unpack_effects(tree: Any, design: DesignSpec) -> GroupEffects:
    columns = design.group_columns or design.random_columns
    sets = [from_group(tree[f"effects{number}"]) for number in range(len(columns))]
    by_name: dict[str, Any] = {name: tuple(own[name] for own in sets) for name in sets[0]}
    pairs = zip(by_name["labels"], columns, strict=True)
    by_name["labels"] = tuple(from_arrow(own).set_axis(list(names), axis=1) for own, names in pairs)
    return (GroupEffects if design.groups else RandomEffects)(**by_name)
