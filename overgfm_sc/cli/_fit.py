"""`overgfm-sc fit` reads counts from a file, runs `tl.overgfm`, and writes the data with the results."""

from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

from scanpy import settings

from .. import tl
from .._adapter.feature_types import parts_of
from .._adapter.inputs.covariates import build_design
from .._adapter.inputs.layers import Search
from .._adapter.modalities import Data, Modality, is_mudata, per_modality
from .._adapter.options import Excluded, Mask, SizeFactors
from .._adapter.stored.fit import StoredFit
from .._errors import InputError
from ..core.data.arguments import draw_seed
from ..core.execution.threads import thread_pool
from ._features import choose_features
from ._files import backed
from ._files.output import atomic, require_apart, require_format, write
from ._files.read import read
from ._files.storable import require_storable
from ._summary import describe

T = TypeVar("T")


def run(options: Namespace) -> None:
    """Run the subcommand. The output is checked first, so that a long fit is not lost to a bad path."""
    source = options.input
    target = options.output
    if not source.exists():
        raise InputError(f"{source} does not exist. Check the path.")
    suffixes = [".h5ad"] if options.backed else [".h5ad", ".h5mu", ".zarr"]
    require_format(target, suffixes, "The output")
    require_apart(source, target)

    with atomic(target) as draft, ExitStack() as stack:
        stack.enter_context(_scanpy_verbosity("error" if options.quiet else "warning"))
        if options.backed:
            data = stack.enter_context(backed.opened(source))
        else:
            data = read(source, as_mudata=target.suffix.lower() == ".h5mu")
        if is_mudata(data):
            require_format(target, [".h5mu", ".zarr"], f"The output for the modalities {', '.join(data.mod)}")
        else:
            require_format(target, [".h5ad", ".zarr"], "The output for one modality")
        require_storable(data, draft)

        _fit(data, options)
        summary = describe(StoredFit(data, options.key_added))

        if options.backed:
            backed.write_copy(source, data, draft)
        else:
            write(data, draft)
    if not options.quiet:
        print(f"{summary}\nWrote {target}")


@contextmanager
def _scanpy_verbosity(level: str) -> Iterator[None]:
    previous_level = settings.verbosity
    settings.verbosity = level
    try:
        yield
    finally:
        settings.verbosity = previous_level


def _fit(data: Data, options: Namespace) -> None:
    """Call `tl.overgfm` with the arguments that the flags stand for."""
    tl.overgfm(
        data,
        options.n_comps,
        **_modality_arguments(data, options),
        use_raw=options.use_raw or None,
        check_values=options.check_values,
        batch_key=options.batch_key,
        covariates=options.covariate,
        method=options.method,
        whiten=options.whiten,
        max_iter=options.max_iter,
        tol=options.tol,
        key_added=options.key_added,
        random_state=options.seed,
        n_jobs=options.n_jobs,
    )


def _modality_arguments(data: Data, options: Namespace) -> dict[str, Any]:
    """Return the arguments of `tl.overgfm` that can differ by modality."""
    modalities = parts_of(data)
    # An Ellipsis is the default of `tl.overgfm` where None has a meaning of its own.
    views = _parse_flag("--views", options.views, modalities, _parse_views, default=None)
    layers = _parse_flag("--layer", options.layer, modalities, str, default=None)
    masks: list[Mask] = _parse_flag("--mask-var", options.mask_var, modalities, _parse_column, default=...)
    excluded: list[Excluded] = _parse_flag(
        "--exclude-var", options.exclude_var, modalities, _parse_column, default=None
    )
    min_cells = _parse_flag("--min-cells", options.min_cells, modalities, _parse_min_cells, default=0)

    design = None
    if options.n_top_genes:
        design, _ = build_design(data, options.batch_key, options.covariate)
    searches = [Search(layer, options.use_raw or None, options.check_values) for layer in layers]
    with thread_pool(options.n_jobs) as pool:
        masks = choose_features(
            modalities,
            views=views,
            searches=searches,
            masks=masks,
            excluded=excluded,
            min_cells=min_cells,
            n_top_genes=options.n_top_genes,
            design=design,
            seed=draw_seed(options.seed, None),
            pool=pool,
        )
    size_factors: list[SizeFactors] = _parse_flag(
        "--size-factors", options.size_factors, modalities, _parse_column, default=...
    )
    return {
        "views": _as_argument(views, modalities),
        "layer": _as_argument(layers, modalities),
        "mask_var": _as_argument(masks, modalities),
        "exclude_var": _as_argument(excluded, modalities),
        "size_factors": _as_argument(size_factors, modalities),
    }


def _parse_flag(
    flag: str, texts: list[str] | None, modalities: list[Modality], parse: Callable[[str], T], default: T
) -> list[T]:
    """Return a value for each modality, from the texts that a repeatable flag was given.

    "MODALITY=VALUE" applies to one modality, and a bare "VALUE" to all the others.
    """
    texts = texts or []
    shared_values = [parse(text) for text in texts if "=" not in text]
    if len(shared_values) > 1:
        raise InputError(f"{flag} is given {len(shared_values)} times. Give it once, or as MODALITY=VALUE.")
    if shared_values:
        default = shared_values[0]
    values_by_name = {}
    for text in texts:
        if "=" in text:
            name, value = text.split("=", 1)
            values_by_name[name] = parse(value)
    return per_modality(values_by_name or default, modalities, flag, default)


def _as_argument(values: Sequence[object], modalities: list[Modality]) -> object:
    """Return the values by modality, or the only value for an AnnData with one type of feature."""
    names = [modality.name or modality.kind for modality in modalities]
    if not names[0]:
        return values[0]
    return dict(zip(names, values, strict=True))


def _parse_views(text: str) -> list[str]:
    return [] if text == "none" else [name.strip() for name in text.split(",")]


def _parse_column(text: str) -> str | None:
    return None if text == "none" else text


def _parse_min_cells(text: str) -> int:
    if not text.isdecimal():
        raise InputError(f"--min-cells is {text!r}. Pass a whole number.")
    return int(text)
