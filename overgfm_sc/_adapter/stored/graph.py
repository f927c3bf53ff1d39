"""A neighbour graph, in the slots and the form that scanpy gives its own."""

from scipy import sparse

from ..modalities import Data
from .edits import all_or_nothing


def write_graph(
    data: Data,
    key_added: str | None,
    distances: sparse.csr_array,
    connectivities: sparse.csr_array,
    params: dict[str, object],
) -> None:
    prefix = "" if key_added is None else f"{key_added}_"
    entry = {
        "connectivities_key": f"{prefix}connectivities",
        "distances_key": f"{prefix}distances",
        "params": params,
    }
    with all_or_nothing(data) as edits:
        edits.set(data.obsp, f"{prefix}distances", sparse.csr_matrix(distances))
        edits.set(data.obsp, f"{prefix}connectivities", sparse.csr_matrix(connectivities))
        edits.set(data.uns, key_added or "neighbors", entry)
