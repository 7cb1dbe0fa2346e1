"""Bring the tree of a file in an older format to the newest, which is all that the readers know."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from jqvp.data.confounding import residual_basis
from jqvp.data.dataset import Halves
from jqvp.data.design import DesignSpec
from jqvp.data.halves import first_half
from jqvp.data.packing import pack, unpack, unpack_scaling
from jqvp.engines.gibbs.near import lines_of
from jqvp.engines.settings import Settings
from jqvp.inference.tails import NORMAL
from jqvp.storage.codec import from_group, to_group

Arrays = dict[str, np.ndarray]


def migrated(tree: xr.DataTree) -> xr.DataTree:
    """Change each regression in the tree: the root, or those of a VAR or of growth-at-risk."""
    version = int(np.ravel(tree.attrs["format_version"])[0])
    for node in [node for node in tree.subtree if "design" in node.attrs]:
        if "scaling" in node.children and "projected" in node["scaling"]:
            _migrate_projections(node)
        if version < 4:
            # Tails were normal. A fit that has its data estimates them, and ignores these.
            node.attrs["tails"] = json.dumps(NORMAL)
            if "draws" in node.children:
                _migrate_fit(node)
    return tree


def _migrate_projections(node: Any) -> None:
    """Up to format 4, the only change of basis was that of the free terms to their residuals."""
    stored = from_group(node["scaling"])
    projections = dict(zip(stored.pop("projected"), stored.pop("projections"), strict=True))
    node["scaling"] = xr.DataTree(to_group(stored | {"basis": residual_basis(projections)}))


def _migrate_fit(node: Any) -> None:
    design = DesignSpec.from_json(node.attrs["design"])
    # A column's name meant that column, and not all that a variable of that name is part of.
    old = Settings.from_json(node.attrs["settings"])
    node.attrs["settings"] = replace(old, prior=old.prior.renamed(design.alone)).to_json()
    if "half0" in node.children:
        _migrate_halves(node, design)
    if "spread" in node.children:
        stored = from_group(node["spread"])
        each = np.eye(1 + len(design.terms))
        coefficients = unpack_scaling(from_group(node["scaling"])).combinations(each)
        covariance = _with_saved_errors(stored, coefficients)
        node["covariance"] = xr.DataTree(to_group(covariance))


def _migrate_halves(node: Any, design: DesignSpec) -> None:
    """The split-panel correction had chains for each half, which was cut in the table's order."""
    draws = (from_group(node[f"{part}draws"]) for part in ("", "half0/", "half1/"))
    whole, first, second = (lines_of(own).mean(axis=(0, 1)) for own in draws)
    node["correction"] = xr.DataTree(to_group({"shift": whole - (first + second) / 2, "widens": 0}))
    if "data" in node.children:
        data = unpack(from_group(node["data"]), design)
        halves = Halves(first_half(data, np.arange(len(data.y))), "in the table's order")
        node["data"] = xr.DataTree(to_group(pack(replace(data, halves=halves))))


def _with_saved_errors(stored: Arrays, coefficients: np.ndarray) -> Arrays:
    """A covariance for each level, under which the coefficients keep the errors that were saved.

    Such a file holds the parts of a covariance, and a rule for each combination's error that no one
    matrix follows. Iterative proportional scaling finds the nearest that agrees on these.
    """
    wanted = _saved_errors(stored, coefficients)
    values, vectors = np.linalg.eigh(stored["sampling"] + stored["bias"] + stored["posterior"])
    root = (vectors * np.sqrt(np.maximum(values, 0))[:, None]).mT  # (Q, n, 1 + K)
    for _ in range(30):
        for weights, se in zip(coefficients, wanted, strict=True):
            own = (root @ weights)[..., None]
            size = np.maximum(np.linalg.norm(own, axis=1, keepdims=True), 1e-150)
            root += (se[:, None, None] / size - 1) * own * (own.mT @ root) / size**2
    root = root @ coefficients.T
    root *= wanted.T[:, None] / np.maximum(np.linalg.norm(root, axis=1, keepdims=True), 1e-150)
    root = root @ np.linalg.inv(coefficients.T)
    freedom = np.full(wanted.T.shape, np.inf)
    return {"blocks": root.mT @ root, "freedom": freedom, "basis": np.eye(len(wanted))}


def _saved_errors(stored: Arrays, combinations: np.ndarray) -> np.ndarray:
    """The standard errors (n, Q) of combinations (n, 1 + K), by the rule of the file's release."""

    def variances(name: str) -> np.ndarray:
        return np.maximum(((combinations @ stored[name]) * combinations).sum(axis=-1).T, 0)

    sampling, bias, posterior = map(variances, ("sampling", "bias", "posterior"))
    if "inflation" in stored:  # format 1
        return np.sqrt(np.maximum(stored["inflation"] * sampling, posterior) + bias)

    shares = combinations**2 * stored["reference"].diagonal()
    shares /= shares.sum(axis=1, keepdims=True)
    own, tails = 1 / stored["units"][:, None], stored["tails"]
    scarcity = shares @ np.maximum(
        own + 1 / (stored["rows"] * tails), stored["unpooled"][:, None] * own / (2 * tails)
    )
    inflation = 1 + np.minimum(4 * scarcity, 1)
    posterior *= (shares @ stored["trust"])[:, None]
    floor = np.clip((10 * scarcity - 1) / 3, 0, 1) ** 2 * inflation * stored["noise"]
    floor *= variances("reference")[:, None]
    se = np.sqrt(np.maximum(np.maximum(inflation * sampling, posterior) + bias, floor))
    whole, smoother = (se > 0).all(axis=1, keepdims=True), stored["smoother"]
    change = smoother[:, 0] + np.log(np.where(whole, se, 1)) @ smoother[:, 1:].T
    se *= np.exp(whole * np.clip(change, -np.log(2), np.log(2)))
    return np.sqrt(se**2 + stored.get("shared", 0) * combinations[:, :1] ** 2)
