"""Translate scanpy 1.13's accessors into plain keys, and its names for arguments into the older ones."""

from collections.abc import Callable, Mapping
from functools import wraps
from inspect import Parameter, signature
from typing import Any, ParamSpec, TypeVar

from anndata import AnnData

from .._errors import InputError
from .modalities import Data, is_mudata

P = ParamSpec("P")
R = TypeVar("R")

#: For each argument that names an entry of a slot, this gives the slot.
_SLOTS = {
    **dict.fromkeys(("batch_key", "covariates", "groupby", "obs", "size_factors", "keep_effects"), "obs"),
    **dict.fromkeys(("mask_var", "exclude_var", "gene_symbols"), "var"),
    **dict.fromkeys(("basis", "use", "key", "key_added"), "obsm"),
    "layer": "layers",
}
#: This maps the new name of an argument to the old one. It applies only to a function that takes both.
_RENAMED = {"use": "layer", "mask": "mask_var", "batch": "batch_key", "out": "key_added"}


def _keys_in(data: Data, slot: str) -> list[object]:
    """Return the names of the entries of a slot, in `data` and in each of its modalities."""
    if not is_mudata(data):
        owners = [data]
    elif slot == "layers":  # a MuData has no layers itself
        owners = list(data.mod.values())
    else:
        owners = [data, *data.mod.values()]
    keys: list[object] = []
    for owner in owners:
        entries = getattr(owner, slot, None)
        if entries is not None:
            keys.extend(entries.columns if hasattr(entries, "columns") else entries)
    return keys


def _is_accessor(value: object) -> bool:
    return any(base.__module__.startswith("anndata.acc") for base in type(value).__mro__)


def _key_of_accessor(accessor: Any, argument: str, slot: str) -> str:
    """Return the key of the entry of `slot` that an accessor such as `A.obs["x"]` refers to.

    The accessor is read by its text and its attributes, so that this module also loads with a version of
    anndata that has no accessors.
    """
    # An indexed accessor holds what was indexed in `acc`, and the index in `idx`.
    is_indexed = hasattr(accessor, "acc")
    target = accessor.acc if is_indexed else accessor
    index = getattr(accessor, "idx", None)
    is_full_matrix = not is_indexed or index == (slice(None), slice(None))
    if slot in ("obs", "var") and str(target) == f"A.{slot}" and isinstance(index, str):
        return index
    if slot == "layers" and is_full_matrix and str(target).startswith(("A.X", "A.layers[")):
        return target.k or "X"
    if slot == "obsm" and is_full_matrix and str(target).startswith("A.obsm["):
        return target.k
    raise InputError(f"`{argument}` is {accessor}, but it takes an entry of {slot}. Pass A.{slot}['name'].")


def _with_plain_keys(value: Any, argument: str, slot: str, datasets: list[Data]) -> Any:
    """Return an argument's value with "x" for each `A.obs["x"]` or "obs.x", also in lists and mappings."""
    if isinstance(value, Mapping):
        return {name: _with_plain_keys(item, argument, slot, datasets) for name, item in value.items()}
    if type(value) in (list, tuple):
        return [_with_plain_keys(item, argument, slot, datasets) for item in value]
    if _is_accessor(value):
        return _key_of_accessor(value, argument, slot)
    # Seurat and R give columns names with dots, so a name that the data has stands for itself.
    has_prefix = isinstance(value, str) and value.startswith(f"{slot}.")
    if has_prefix and not any(value in _keys_in(data, slot) for data in datasets):
        return value.removeprefix(f"{slot}.")
    return value


def _move_to_old_names(arguments: dict[str, Any], parameters: Mapping[str, Parameter]) -> None:
    """Move each argument that was passed by its new name to its old name, in place."""
    for new, old in _RENAMED.items():
        if old not in parameters or new not in arguments:
            continue
        value = arguments.pop(new)
        if value is parameters[new].default:
            continue
        if old in arguments and arguments[old] is not parameters[old].default:
            raise InputError(f"`{new}` and `{old}` are two names for one argument. Pass one of them.")
        arguments[old] = value


def takes_accessors(function: Callable[P, R]) -> Callable[P, R]:
    """Let a public function be given `A.obs["x"]` or "obs.x" wherever it takes "x".

    An argument that is passed by a new name of `_RENAMED` reaches the function by its old name.
    """
    function_signature = signature(function)

    @wraps(function)
    def call(*args: P.args, **options: P.kwargs) -> R:
        bound = function_signature.bind(*args, **options)
        arguments = bound.arguments
        _move_to_old_names(arguments, function_signature.parameters)
        datasets = [value for value in arguments.values() if isinstance(value, AnnData) or is_mudata(value)]
        for name in arguments.keys() & _SLOTS.keys():
            arguments[name] = _with_plain_keys(arguments[name], name, _SLOTS[name], datasets)
        return function(*bound.args, **bound.kwargs)

    return call
