"""Run the README's example under each of scanpy's presets, in one process so that UMAP is compiled once."""

import re
from pathlib import Path

import matplotlib
import scanpy as sc

matplotlib.use("agg")
sc.settings.autoshow = False
readme = (Path(__file__).parents[1] / "README.md").read_text("utf-8")
example = re.findall(r"^```python\n(.*?)^```", readme, re.DOTALL | re.MULTILINE)[0]
for preset in ("scanpy-v1", "scanpy-v2-preview"):
    sc.settings.preset = preset
    exec(example, names := {})
    print(f"The quick start under {preset} gave {names['adata'].obs['louvain'].nunique()} clusters.")
