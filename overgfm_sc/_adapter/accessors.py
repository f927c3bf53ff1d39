"""Turn scanpy 1.13's accessors, and its names for arguments, into the plain ones."""

from collections.abc import Callable, Iterator, Mapping
from functools import wraps
from inspect import signature
from typing import Any, ParamSpec, TypeVar

from anndata import AnnData

from .._errors import InputError
from .modalities import Data, is_mudata

P = ParamSpec("P")
R = TypeVar("R")

#: The slot that each argument names an entry of.
_SLOTS = {
    **dict.fromkeys(("batch_key", "covariates", "groupby", "obs", "size_factors", "keep_effects"), "obs"),
    **dict.fromkeys(("mask_var", "exclude_var", "gene_symbols"), "var"),
    **dict.fromkeys(("basis", "use", "key", "key_added"), "obsm"),
    "layer": "layers",
}
#: Where a function has both, the first stands for the second.
_RENAMED = {"use": "layer", "mask": "mask_var", "batch": "batch_key", "out": "key_added"}


def _names_in(data: Data, slot: str) -> Iterator[object]:
    for own in (data, *data.mod.values()) if is_mudata(data) else (data,):
        holder = (
            getattr(own, slot, None) if slot != "layers" or own is not data or not is_mudata(data) else None
        )
        yield from getattr(holder, "columns", () if holder is None else holder)


def _of_accessor(value: Any, argument: str, slot: str) -> str:
    """By its text and attributes, so that no version of anndata need have them."""
    is_whole = not hasattr(value, "acc") or value.idx == (slice(None), slice(None))
    holder = getattr(value, "acc", value)
    if slot in ("obs", "var") and str(holder) == f"A.{slot}" and isinstance(getattr(value, "idx", None), str):
        return value.idx
    if slot == "layers" and is_whole and str(holder).startswith(("A.X", "A.layers[")):
        return holder.k or "X"
    if slot == "obsm" and is_whole and str(holder).startswith("A.obsm["):
        return holder.k
    raise InputError(f"`{argument}` is {value}, but it takes an entry of {slot}. Pass A.{slot}['name'].")


def _plain(value: Any, argument: str, slot: str, objects: list[Data]) -> Any:
    if isinstance(value, Mapping):
        return {name: _plain(own, argument, slot, objects) for name, own in value.items()}
    if type(value) in (list, tuple):
        return [_plain(own, argument, slot, objects) for own in value]
    if any(own.__module__.startswith("anndata.acc") for own in type(value).__mro__):
        return _of_accessor(value, argument, slot)
    # Seurat and R give columns names with dots, and such a name stands for itself.
    is_spelt_out = isinstance(value, str) and value.startswith(f"{slot}.")
    if is_spelt_out and not any(value in _names_in(own, slot) for own in objects):
        return value.removeprefix(f"{slot}.")
    return value


def takes_accessors(function: Callable[P, R]) -> Callable[P, R]:
    """Lets a public function be given `A.obs["x"]` or "obs.x" wherever it takes "x"."""
    spec = signature(function)
    parameters = spec.parameters

    @wraps(function)
    def call(*args: P.args, **options: P.kwargs) -> R:
        given = spec.bind(*args, **options)
        values = given.arguments
        for new, old in _RENAMED.items():
            if (
                old in parameters
                and new in values
                and (value := values.pop(new)) is not parameters[new].default
            ):
                if values.get(old, parameters[old].default) is not parameters[old].default:
                    raise InputError(f"`{new}` and `{old}` are two names for one argument. Pass one of them.")
                values[old] = value
        objects = [own for own in values.values() if isinstance(own, AnnData) or is_mudata(own)]
        for name in values.keys() & _SLOTS.keys():
            values[name] = _plain(values[name], name, _SLOTS[name], objects)
        return function(*given.args, **given.kwargs)

    return call
