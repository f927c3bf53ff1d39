"""Which items of a fit's entry in uns are its own.

`anndata.concat(..., uns_merge="first")` merges nested mappings. So a reference's entry gains every item that
only a later object's entry has, such as the batches or the programs of a query's earlier fit. From format 3
on, an entry lists the paths of its items, and a reader ignores the others.
"""

from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

Entry: TypeAlias = Mapping[str, Any]
CONTENTS = "contents"


def _paths(entry: Entry, prefix: str = "") -> Iterator[str]:
    for name, item in entry.items():
        yield prefix + name
        if isinstance(item, Mapping):
            yield from _paths(item, f"{prefix}{name}/")


def _only(entry: Entry, paths: set[str], prefix: str = "") -> dict[str, Any]:
    return {
        name: _only(item, paths, f"{prefix}{name}/") if isinstance(item, Mapping) else item
        for name, item in entry.items()
        if f"{prefix}{name}" in paths
    }


def with_contents(entry: Entry) -> dict[str, Any]:
    return {**entry, CONTENTS: np.array(list(_paths(entry)), object)}


def with_item(entry: Entry, name: str, item: object) -> dict[str, Any]:
    """Return the entry with one item added or replaced. Items that are not its own stay, unlisted."""
    changed = {**entry, name: item}
    if CONTENTS in entry:
        others = [path for path in np.asarray(entry[CONTENTS]) if path.partition("/")[0] != name]
        changed[CONTENTS] = np.array([*others, *_paths({name: item})], object)
    return changed


def own_items(entry: Entry) -> Entry:
    return _only(entry, set(np.asarray(entry[CONTENTS]))) if CONTENTS in entry else entry
