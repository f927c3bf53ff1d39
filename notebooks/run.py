"""Execute the tutorials, with no download. With --save, refresh their stored outputs."""

import argparse
import os
import re
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import anndata as ad
import nbformat
from nbclient import NotebookClient
from nbformat import NotebookNode
from panglaodb_files import write_as_panglaodb
from traitlets.config import Config

HERE = Path(__file__).resolve().parent
SHARED = Path(os.environ.get("OVERGFM_SHARED", HERE.parents[1] / "shared")).resolve()
DATA = SHARED / "data"
#: These take the place of the data that a reader downloads or brings.
PARAMETERS: dict[str, dict[str, Path | int]] = {
    "02_olfactory_bulb": {"FOLDER": DATA / "stahl_mob_spatial.h5ad"},
    # Its regions are narrower than GEO's, and few of them pass the paper's filter.
    "03_snare_seq": {"DATA": DATA / "snare_cortex.h5mu", "MIN_CELLS": 100},
    "04_batches_projection_large_data": {"DATA": DATA / "pancreas_baron_seg.h5ad"},
    "05_atac_cite_imaging": {
        "ATAC": DATA / "buenrostro_bm0828_atac.h5ad",
        "CITE": DATA / "pbmc10k_cite.h5mu",
        "IMAGING": DATA / "merfish_poa.h5ad",
    },
}
ENVIRONMENT = {
    "MPLBACKEND": "module://matplotlib_inline.backend_inline",
    # On a busy machine, t-SNE's spinning threads would starve one another.
    "OMP_WAIT_POLICY": "passive",
}
#: Each notebook starts without the last one's names and style. A progress bar is a widget, which a static
#: page cannot show.
FRESH_START = """import matplotlib, scanpy, warnings
warnings.filterwarnings("ignore", "From 0.4 .update")  # mudata 0.3 announces 0.4 for every MuData
scanpy.settings.verbosity = "error"
matplotlib.rcParams.update({"figure.figsize": (6.4, 4.8), "figure.dpi": 100})
%reset -f
"""


@contextmanager
def kernel() -> Iterator[NotebookClient]:
    """One for all the notebooks, in an empty folder, since UMAP takes most of a minute to compile."""
    with tempfile.TemporaryDirectory() as folder:
        # Socket files, so that the kernel opens no port.
        sockets = {"transport": "ipc", "ip": f"{folder}/kernel"} if os.name == "posix" else {}
        client = NotebookClient(
            nbformat.v4.new_notebook(),
            config=Config(KernelManager=sockets),
            kernel_name="python3",
            timeout=1200,
            record_timing=False,
            coalesce_streams=True,
            resources={"metadata": {"path": folder}},
        )
        client.reset_execution_trackers()
        with client.setup_kernel(env=os.environ | ENVIRONMENT):
            yield client


def execute(path: Path, client: NotebookClient, parameters: dict[str, Path | int]) -> NotebookNode:
    """Run the notebook, with its parameters set in a cell that is then taken out."""
    notebook = nbformat.read(path, as_version=4)
    tagged = [k for k, cell in enumerate(notebook.cells) if "parameters" in cell.metadata.get("tags", [])]
    if bool(tagged) != (path.stem in PARAMETERS):
        sys.exit(f"{path.name} needs both a cell tagged 'parameters' and an entry in PARAMETERS, or neither.")
    lines = [
        f"{name} = {str(value) if isinstance(value, Path) else value!r}" for name, value in parameters.items()
    ]
    cells = [nbformat.v4.new_code_cell(FRESH_START), *notebook.cells]
    cells.insert(max(tagged, default=-1) + 2, nbformat.v4.new_code_cell("\n".join(lines)))
    client.nb.cells = cells
    for index, cell in enumerate(cells):
        client.execute_cell(cell, index)
    return notebook


def unfit_output(notebook: NotebookNode) -> str | None:
    """The first output that should not be published: a warning, a widget or a local path."""
    places = (SHARED, HERE.parent, Path.home(), sys.prefix, tempfile.gettempdir())
    unfit = re.compile("|".join([re.escape(f"{place}{os.sep}") for place in places] + [r"jupyter\.widget"]))
    for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
        shown = {kind: value for kind, value in output.get("data", {}).items() if kind != "image/png"}
        text = output.get("text", str(shown))
        if output.get("name") == "stderr" or unfit.search(text):
            return text
    return None


def save(notebook: NotebookNode, path: Path) -> None:
    if (text := unfit_output(notebook)) is not None:
        sys.exit(f"{path.name} is not saved, since it shows a warning, a widget or a local path:\n{text}")
    for count, cell in enumerate((cell for cell in notebook.cells if cell.cell_type == "code"), start=1):
        for item in (cell, *cell.outputs):
            if "execution_count" in item:
                item.execution_count = count
    notebook.metadata.pop("widgets", None)
    nbformat.write(notebook, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="default: all")
    parser.add_argument("--save", action="store_true", help="store the new outputs in the notebooks")
    options = parser.parse_args()
    with kernel() as client, tempfile.TemporaryDirectory() as downloads:
        for path in options.notebooks or sorted(HERE.glob("*.ipynb")):
            parameters = dict(PARAMETERS.get(path.stem, {}))
            files = (value for value in parameters.values() if isinstance(value, Path))
            if missing := [file.name for file in files if not file.is_file()]:
                reason = f"{path.name}: no {', '.join(missing)} in {DATA}; set OVERGFM_SHARED"
                if options.save or os.environ.get("CI") == "true":
                    sys.exit(reason)
                print(f"{reason} (skipped)", flush=True)
                continue
            if "FOLDER" in parameters:  # these cells go through the reader of the paper's download
                spots = ad.read_h5ad(parameters["FOLDER"])
                spots.obs["label"] = spots.obs["label"].str.replace(r"^\d+: ", "", regex=True)
                write_as_panglaodb(spots, Path(downloads))
                parameters["FOLDER"] = Path(downloads)
            started = time.perf_counter()
            notebook = execute(path, client, parameters)
            if options.save:
                save(notebook, path)
            print(f"{path.name}: {time.perf_counter() - started:.0f} s", flush=True)


if __name__ == "__main__":
    main()
