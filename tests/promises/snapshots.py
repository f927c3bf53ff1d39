"""What a release promises, in a form that can be stored: its interface, its answers and its pickles.

    python -m tests.promises.snapshots NAME

writes them to a new folder `tests/data/releases/NAME`. A folder that exists is never written again.
"""

import dataclasses
import inspect
import json
import pickle
import sys
import warnings
from argparse import ArgumentParser
from contextlib import suppress
from itertools import product
from pathlib import Path
from unittest.mock import patch

import anndata
import numpy as np
import pytest
from scipy import sparse

import overgfm_sc as og
from overgfm_sc.cli import main

DATA = Path(__file__).parents[1] / "data"
RELEASES = DATA / "releases"


def public_objects():
    found = {}
    for name in og.__all__:
        item = getattr(og, name)
        if inspect.ismodule(item):
            found |= {f"{name}.{member}": getattr(item, member) for member in item.__all__}
        else:
            found[name] = item
    return found


def _parameters(item):
    if inspect.isclass(item) and issubclass(item, BaseException):
        return {}
    return {
        p.name: {
            "position": None if p.kind is p.KEYWORD_ONLY else position,
            "by_name": p.kind is not p.POSITIONAL_ONLY,
            "default": None if p.default is p.empty else repr(p.default),
        }
        for position, p in enumerate(inspect.signature(item).parameters.values())
    }


def _python(item):
    fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
    return {
        "parameters": _parameters(item),
        "attributes": [field.name for field in fields],
        "bases": [base.__name__ for base in getattr(item, "__mro__", ()) if base.__module__ == "builtins"],
    }


def _commands():
    """The subcommands' parsers, caught as `main` is about to use them."""
    with (
        patch.object(ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit) as parse,
        suppress(SystemExit),
    ):
        main([])
    parser = parse.call_args.args[0]
    return {"": parser, **next(a.choices for a in parser._actions if isinstance(a.choices, dict))}


def _flags(parser):
    return {
        name: {
            "action": type(action).__name__,
            "nargs": action.nargs,
            "required": action.required,
            "default": repr(action.default),
            "choices": None if action.choices is None else list(action.choices),
        }
        for action in parser._actions
        for name in action.option_strings or [action.dest]
    }


def interface():
    return {
        "python": {name: _python(item) for name, item in (public_objects() | {"cli.main": main}).items()},
        "command line": {name: _flags(parser) for name, parser in _commands().items()},
    }


def read_fit(path):
    return (anndata.read_h5ad if path.suffix == ".h5ad" else pytest.importorskip("mudata").read_h5mu)(path)


def _new_cells(adata):
    """Other counts of the same features, made without a random generator, whose stream could change."""
    counts = adata.X.toarray()
    return anndata.AnnData(
        sparse.csr_matrix(counts + np.roll(counts, 2, axis=0) // 2), adata.obs.copy(), adata.var[[]]
    )


def answers(stored):
    """The numbers that `tl.project` and `og.get` give for a stored fit."""
    names = list(getattr(stored, "mod", [None]))
    query = _new_cells(stored if names == [None] else stored[names[0]])
    queries = {"itself": stored, "new cells": query, "fewer features": query[:, ::-1][:, :-9].copy()}
    model = og.get.model(stored)
    found = {f"model {name}": getattr(model, name) for name in ("factors", "loadings", "intercepts", "elbo")}
    found["model dispersions"] = model.dispersions
    for name, cells in queries.items():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The query lacks")
            found[f"project {name}"] = og.tl.project(cells, stored, copy=True).obsm["X_overgfm"]
            found[f"uncertainty {name}"] = og.get.uncertainty(cells, stored)
    for modality, view in dict.fromkeys(zip(model.features["modality"], model.features["view"], strict=True)):
        which, label = {"modality": modality, "view": view}, f"{modality or 'adata'} {view}"
        top = og.get.top_features(stored, 4, **which)
        found[f"denoised {label}"] = og.get.denoised(stored, **which).to_numpy()
        found[f"top loadings {label}"] = top["loading"].to_numpy()
        found[f"top features {label}"] = np.array(list(top["feature"]))
        found[f"gene sets {label}"] = np.array(list(og.get.gene_sets(stored, 4, **which).values()))
        if "covariates" in stored.uns["overgfm"]["params"]:
            found[f"coefficients {label}"] = og.get.coefficients(stored, **which).to_numpy()
    if "programs" in stored.uns["overgfm"]:
        activities = og.tl.project(query, stored, copy=True).obsm["overgfm_programs"]
        found["project programs"], found["programs' names"] = (
            activities.to_numpy(),
            np.array(list(activities)),
        )
        found["programs' loadings"] = og.get.top_features(stored, 4, programs=True)["loading"].to_numpy()
    if "louvain" in stored.uns:
        found |= _answers_since_0_3(stored)
    return found


def _answers_since_0_3(stored):
    """For a fit with batches and a tree of clusters."""
    batches = og.get.batches(stored)
    found = {
        "batches' names": np.array(list(batches.index)),
        "batches": batches[["cells", "shift", "ambiguous"]].to_numpy(float),
        "clusters": og.get.clusters(stored).cat.codes.to_numpy(),
        "four clusters": og.get.clusters(stored, 4).cat.codes.to_numpy(),
        "programs' activities": og.get.programs(stored).X,
    }
    corrected = og.tl.correct(stored, copy=True)
    for modality in getattr(stored, "mod", [None]):
        label = modality or "adata"
        counts = {"modality": modality, "view": "counts"}
        for name, options in {"own": {"own_counts": True}, "kept": {"keep_effects": "study"}}.items():
            found[f"denoised {label} {name}"] = og.get.denoised(stored, **counts, **options).to_numpy()
        for shrink, errors in product([True, False], repeat=2):
            table = og.get.coefficients(stored, shrink=shrink, standard_errors=errors, **counts)
            found[f"coefficients {label} {shrink=} {errors=}"] = table.to_numpy()
        layer = (corrected if modality is None else corrected[modality]).layers["overgfm_corrected"]
        found[f"corrected {label}"] = layer.toarray().mean(axis=0)
    return found


def picklable():
    offset = np.linspace(-0.3, 0.3, 40)
    simulation = og.datasets.simulate(40, 18, 2, signal=0.5, trials=3, offset=offset)
    return {
        "simulation": simulation,
        "weighted block": og.Poisson(simulation.blocks[1].values, offset=offset, weight=0.5),
        "model": og.fit(simulation.blocks, 2, method="paper"),
        "stored model": og.get.model(read_fit(DATA / "format_v1.h5ad")),
        "error": og.InputError("a message"),
    }


if __name__ == "__main__":
    folder = RELEASES / sys.argv[1]
    folder.mkdir(parents=True)
    (folder / "interface.json").write_text(json.dumps(interface(), indent=1) + "\n")
    (folder / "objects.pickle").write_bytes(pickle.dumps(picklable(), protocol=4))
    for path in sorted(DATA.glob("format_v*.h5*")):
        np.savez_compressed(folder / f"{path.name}.npz", **answers(read_fit(path)))
