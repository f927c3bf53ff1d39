"""Execute the tutorials, with no download. With --save, refresh their stored outputs."""

import argparse
import os
import re
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbformat import NotebookNode
from traitlets.config import Config

HERE = Path(__file__).resolve().parent
SHARED = Path(os.environ.get("OVERGFM_SHARED", HERE.parents[1] / "shared")).resolve()
#: These take the place of the paper's data, which the notebooks would otherwise download.
PARAMETERS: dict[str, dict[str, Path | int]] = {
    "02_olfactory_bulb": {"DATA": SHARED / "data" / "stahl_mob_spatial.h5ad"},
    # Its regions are narrower than GEO's, and few of them pass the paper's filter.
    "03_snare_seq": {"DATA": SHARED / "data" / "snare_cortex.h5mu", "MIN_CELLS": 100},
}
ENVIRONMENT = {
    "MPLBACKEND": "module://matplotlib_inline.backend_inline",
    # On a busy machine, t-SNE's spinning threads would starve one another.
    "OMP_WAIT_POLICY": "passive",
}
#: A progress bar is a widget, which a static page cannot show.
NO_PROGRESS_BAR = "import scanpy\nscanpy.settings.verbosity = 'error'"


def execute(path: Path) -> NotebookNode:
    """Run the notebook in an empty folder, with its parameters set in a cell that is then taken out."""
    notebook = nbformat.read(path, as_version=4)
    lines, place = [NO_PROGRESS_BAR], 0
    for index, cell in enumerate(notebook.cells):
        if "parameters" in cell.metadata.get("tags", []):
            place = index + 1
    if bool(place) != (path.stem in PARAMETERS):
        sys.exit(f"{path.name} needs both a cell tagged 'parameters' and an entry in PARAMETERS, or neither.")
    for name, value in PARAMETERS.get(path.stem, {}).items():
        lines.append(f"{name} = {str(value) if isinstance(value, Path) else value!r}")
    notebook.cells.insert(place, nbformat.v4.new_code_cell("\n".join(lines)))
    with tempfile.TemporaryDirectory() as folder:
        # Socket files, so that the kernel opens no port.
        kernel = {"transport": "ipc", "ip": f"{folder}/kernel"} if os.name == "posix" else {}
        client = NotebookClient(
            notebook,
            config=Config(KernelManager=kernel),
            timeout=1200,
            record_timing=False,
            coalesce_streams=True,
            resources={"metadata": {"path": folder}},
        )
        client.execute(env=os.environ | ENVIRONMENT)
    del notebook.cells[place]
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
    for path in options.notebooks or sorted(HERE.glob("*.ipynb")):
        data = PARAMETERS.get(path.stem, {}).get("DATA")
        if isinstance(data, Path) and not data.is_file():
            reason = f"{path.name}: no {data.name} in {data.parent}; set OVERGFM_SHARED"
            if options.save or os.environ.get("CI") == "true":
                sys.exit(reason)
            print(f"{reason} (skipped)", flush=True)
            continue
        started = time.perf_counter()
        notebook = execute(path)
        if options.save:
            save(notebook, path)
        print(f"{path.name}: {time.perf_counter() - started:.0f} s", flush=True)


if __name__ == "__main__":
    main()
