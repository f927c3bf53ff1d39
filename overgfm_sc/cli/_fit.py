"""`overgfm-sc fit`."""

from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

from scanpy import settings

from .. import tl
from .._adapter.feature_types import parts_of
from .._adapter.inputs.covariates import build_design
from .._adapter.inputs.layers import Search
from .._adapter.modalities import Data, is_mudata, per_modality
from .._adapter.options import Excluded, Mask, SizeFactors
from .._adapter.stored.slots import StoredFit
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
    source, target = options.input, options.output
    if not source.exists():
        raise InputError(f"{source} does not exist. Check the path.")
    require_format(target, [".h5ad"] if options.backed else [".h5ad", ".h5mu", ".zarr"], "The output")
    require_apart(source, target)
    with atomic(target) as draft, ExitStack() as stack:
        stack.enter_context(_verbosity("error" if options.quiet else "warning"))
        data = (
            stack.enter_context(backed.opened(source))
            if options.backed
            else read(source, as_mudata=target.suffix.lower() == ".h5mu")
        )
        if is_mudata(data):
            require_format(target, [".h5mu", ".zarr"], f"The output for the modalities {', '.join(data.mod)}")
        else:
            require_format(target, [".h5ad", ".zarr"], "The output for one modality")
        require_storable(data, draft)
        tl.overgfm(
            data,
            options.n_comps,
            **_data_options(data, options),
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
        summary = describe(StoredFit(data, options.key_added))
        if options.backed:
            backed.write_copy(source, data, draft)
        else:
            write(data, draft)
    if not options.quiet:
        print(f"{summary}\nWrote {target}")


@contextmanager
def _verbosity(level: str) -> Iterator[None]:
    before, settings.verbosity = settings.verbosity, level
    try:
        yield
    finally:
        settings.verbosity = before


def _data_options(data: Data, options: Namespace) -> dict[str, Any]:
    """The options of `tl.overgfm` that can differ by modality."""
    modalities = parts_of(data)

    def each(name: str, parse: Callable[[str], T], default: T) -> list[T]:
        flag, texts = f"--{name.replace('_', '-')}", getattr(options, name) or []
        shared = [parse(text) for text in texts if "=" not in text]
        if len(shared) > 1:
            raise InputError(f"{flag} is given {len(shared)} times. Give it once, or as MODALITY=VALUE.")
        own = {mod: parse(value) for mod, value in (text.split("=", 1) for text in texts if "=" in text)}
        default = shared[0] if shared else default
        return per_modality(own or default, modalities, flag, default)

    views, layers = each("views", _views, None), each("layer", str, None)
    masks: list[Mask] = each("mask_var", _column, ...)
    excluded: list[Excluded] = each("exclude_var", _column, None)
    floors = each("min_cells", _min_cells, 0)
    design = build_design(data, options.batch_key, options.covariate)[0] if options.n_top_genes else None
    with thread_pool(options.n_jobs) as pool:
        masks = choose_features(
            modalities,
            views,
            [Search(layer, options.use_raw or None, options.check_values) for layer in layers],
            masks,
            excluded,
            floors,
            options.n_top_genes,
            design,
            draw_seed(options.seed, None),
            pool,
        )
    sizes: list[SizeFactors] = each("size_factors", _column, ...)
    chosen: dict[str, Sequence[object]] = {
        "views": views,
        "layer": layers,
        "mask_var": masks,
        "exclude_var": excluded,
        "size_factors": sizes,
    }
    names = [modality.name or modality.kind for modality in modalities]
    return {
        name: dict(zip(names, values, strict=True)) if names[0] else values[0]
        for name, values in chosen.items()
    }


def _views(text: str) -> list[str]:
    return [] if text == "none" else [name.strip() for name in text.split(",")]


def _column(text: str) -> str | None:
    return None if text == "none" else text


def _min_cells(text: str) -> int:
    if not text.isdecimal():
        raise InputError(f"--min-cells is {text!r}. Pass a whole number.")
    return int(text)
