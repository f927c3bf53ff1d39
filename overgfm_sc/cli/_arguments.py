"""Define the subcommands and their flags."""

from argparse import ArgumentParser, ArgumentTypeError
from pathlib import Path

from .. import __version__
from ..core.data.named_views import VIEWS
from . import _demo, _fit


def build_parser() -> ArgumentParser:
    """Return the parser. The options that it gives hold the chosen subcommand's function as `run`."""
    # Without abbreviations, a new flag cannot break an existing pipeline.
    parser = ArgumentParser(
        prog="overgfm-sc",
        description="Overdispersed factor analysis of single-cell counts, in place of PCA.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(required=True, dest="command")

    summary = "fit raw counts, and write them with the results of og.tl.overgfm"
    fit = commands.add_parser("fit", help=summary, description=summary, allow_abbrev=False)
    fit.set_defaults(run=_fit.run)
    _add_general_flags(fit)
    _add_data_flags(fit)
    _add_model_flags(fit)

    summary = "fit 700 example cells, and draw their gene programs beside PCA"
    demo = commands.add_parser("demo", help=summary, description=summary, allow_abbrev=False)
    demo.set_defaults(run=_demo.run)
    demo.add_argument(
        "-o", "--output", type=_path, default="overgfm_demo.png", help="the picture (default: %(default)s)"
    )
    return parser


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"{text!r} is not a positive integer")
    return int(text)


def _n_comps(text: str) -> int | str:
    return text if text in ("auto", "svr") else _positive(text)


def _add_general_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "input",
        type=_path,
        metavar="INPUT",
        help="h5ad, h5mu, zarr (also zipped), or 10x output (h5 file or mtx folder)",
    )
    add(
        "-o",
        "--output",
        type=_path,
        required=True,
        help=".h5ad, .zarr, or for several modalities .h5mu or .zarr; an earlier one is replaced",
    )
    add("--backed", action="store_true", help="leave the counts on disk; from h5ad to h5ad only")
    add("--key-added", metavar="KEY", help="store the results under this name")
    add("--n-jobs", type=int, metavar="N", help="threads (default: all available cores)")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")


def _add_data_flags(parser: ArgumentParser) -> None:
    group = parser.add_argument_group(
        "data", "A flag with [MOD=] applies to all modalities, or is repeated for each that it names."
    )
    add = group.add_argument
    add(
        "--layer",
        action="append",
        metavar="[MOD=]NAME",
        help="the counts (default: X, else 'counts', else .raw)",
    )
    add("--use-raw", action="store_true", help="take the counts from .raw")
    add(
        "--no-check-values",
        action="store_false",
        dest="check_values",
        help="fit values that do not look like counts",
    )
    add(
        "--mask-var",
        action="append",
        metavar="[MOD=]COLUMN",
        help="a boolean var column of the features to fit; 'auto' lets the fit choose, and 'none' takes all "
        "(default: highly_variable, else auto)",
    )
    add(
        "--exclude-var",
        action="append",
        metavar="[MOD=]COLUMN",
        help="a boolean var column of features to leave out of the fit and of the depth",
    )
    add(
        "--min-cells",
        action="append",
        metavar="[MOD=]N",
        help="fit only the features that are seen in this many cells",
    )
    add(
        "--n-top-genes",
        type=_positive,
        metavar="N",
        help="choose this many genes as a fit would, store them as highly_variable, and fit only those",
    )
    add(
        "--size-factors",
        action="append",
        metavar="[MOD=]COLUMN",
        help="an obs column of depths, or 'none' (default: each cell's total)",
    )
    add("--batch-key", action="append", metavar="COLUMN", help="an obs column of batches; can be repeated")
    add("--covariate", action="append", metavar="COLUMN", help="an obs column to adjust for; can be repeated")


def _add_model_flags(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("model")
    add = group.add_argument
    add("-n", "--n-comps", type=_n_comps, metavar="N", help="factors: a number, auto or svr (default: 30)")
    add(
        "--views",
        action="append",
        metavar="[MOD=]VIEW,...",
        help=f"any of {', '.join(VIEWS)}; 'none' leaves a modality out",
    )
    add("--method", choices=["variational", "paper"], default="variational", help="default: %(default)s")
    add("--whiten", action="store_true", help="store factors of unit variance, as the paper does")
    add("--max-iter", type=_positive, metavar="N", help="the most iterations")
    add("--tol", type=float, help="the gain below which the fit stops")
    add("--seed", type=int, default=0, help="default: %(default)s")
