"""Sphinx configuration."""

import shutil
from importlib.metadata import version as installed_version
from pathlib import Path

project = "overgfm_sc"
author = copyright = "The overgfm_sc developers"
release = installed_version("overgfm-sc")

extensions = ["myst_nb", "sphinx.ext.autosummary", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "results", "jupyter_execute"]
html_theme = "furo"
html_title = project
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # notebooks/run.py executes them
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False

# Sphinx reads nothing outside its own folder.
_HERE = Path(__file__).parent
shutil.copytree(
    _HERE.parent / "notebooks",
    _HERE / "generated" / "notebooks",
    ignore=shutil.ignore_patterns("*.py", ".*", "__*"),
    dirs_exist_ok=True,
)
