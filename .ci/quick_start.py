"""Run the quick starts under each of scanpy's presets, in one process so that UMAP is compiled once."""

import re
from pathlib import Path

import matplotlib
import scanpy as sc

matplotlib.use("agg")
sc.settings.autoshow = False
for preset in ("scanpy-v1", "scanpy-v2-preview"):
    sc.settings.preset = preset
    for page in ["README.md", "docs/index.md"] + ["docs/clusters.md"] * (preset == "scanpy-v1"):
        text = (Path(__file__).parents[1] / page).read_text("utf-8")
        exec("".join(re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)), names := {})
        print(f"{page} under {preset} gave {names['adata'].obs['louvain'].nunique()} clusters.")
