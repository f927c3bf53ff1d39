"""The key that a fit is stored under, and the names of the tools' results that follow from it."""

from collections.abc import Mapping

from ..._errors import InputError
from ..modalities import Data, is_mudata

DEFAULT_KEY = "overgfm"
#: Follows the key in the layer of corrected counts, and in the column of var that marks its features.
CORRECTED_SUFFIX = "_corrected"
#: Follows the key in the programs' entries of obsm and varm.
PROGRAMS_SUFFIX = "_programs"
#: Follows the key and "_" in a projected object's obs.
NOVELTY = "novelty"
_SCANPY_KEYS = ("neighbors", "pca", "umap", "tsne", "log1p", "hvg", "spatial", "leiden", "louvain", "paga")


def obsm_key(key: str) -> str:
    return f"X_{key}" if key == DEFAULT_KEY else key


def fit_key(key: str | None) -> str:
    """Return the key in uns, from None, from itself or from the factors' name in obsm."""
    return DEFAULT_KEY if key in (None, obsm_key(DEFAULT_KEY)) else str(key)


def holds_fit(entry: object) -> bool:
    """Whether an entry of uns is a fit, of any format."""
    return isinstance(entry, Mapping) and "format_version" in entry and "elbo" in entry


def require_storable(key_added: object) -> None:
    if not isinstance(key_added, str) or key_added in ("", ".", "..", "_index") or "/" in key_added:
        raise InputError(f"`key_added` is {key_added!r}, which a file cannot store. Pass a name without '/'.")


def checked_key(data: Data, key_added: str | None) -> str:
    """Return the key to write a fit under, unless something else has it."""
    if key_added is None:
        return DEFAULT_KEY
    require_storable(key_added)
    if key_added == obsm_key(DEFAULT_KEY):
        return DEFAULT_KEY
    if is_mudata(data) and key_added in data.mod:
        raise InputError(
            f"`key_added` is {key_added!r}, which MuData reserves for that modality. Choose another."
        )
    if key_added in _SCANPY_KEYS or (key_added in data.uns and not holds_fit(data.uns[key_added])):
        raise InputError(
            f"`key_added` is {key_added!r}, but uns[{key_added!r}] is reserved for other results. Choose "
            "another."
        )
    return key_added
