"""Turn obs columns into a design, in a way that can be stored and repeated for new cells."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._errors import InputError, warn
from ...core.data.design import Design, Variable
from ...core.fitted.columns import Column
from .. import logging
from ..modalities import Data, MissingColumnError, cell_column, is_mudata, listing
from ..options import ColumnNames

#: Batches of all columns together. Their regression takes time and memory with the square of this.
MAX_BATCHES = 10_000


def column_names(value: object) -> list[object]:
    """Return a list, from None, one name or several."""
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _values(data: Data, name: object, argument: str) -> pd.Series:
    if not isinstance(name, str):
        raise InputError(f"`{argument}` holds {name!r}. Pass the names of obs columns.")
    values = cell_column(data, name, argument).infer_objects()
    is_missing = values.isna().to_numpy()
    if pd.api.types.is_float_dtype(values):
        is_missing = ~np.isfinite(values.to_numpy(float, na_value=np.nan))
    if is_missing.any():
        raise InputError(
            f"Column {name!r} is missing or infinite for {is_missing.sum():,} cells. Fill it in, or drop "
            "those cells."
        )
    return values


def _label(category: object) -> str:
    """A join turns the batch 1 into 1.0, and it is still the same batch."""
    return str(int(category) if isinstance(category, float) and category.is_integer() else category)


def _levels(values: pd.Series) -> tuple[list[str], np.ndarray]:
    """Return the labels in use, as text and in a categorical's order, and each cell's code."""
    categorical = pd.Categorical(values).remove_unused_categories()
    code_of, levels = pd.factorize(
        np.array([_label(category) for category in categorical.categories], object)
    )
    return list(levels), code_of[categorical.codes]


def _variable(column: Column, values: pd.Series) -> Variable:
    """Code some cells' values as the column describes."""
    if column.kind == "numeric":
        try:
            return Variable(column.name, (values.to_numpy(float) - column.centre) / column.scale)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"Column {column.name!r} is numeric in the reference. Make it so here."
            ) from error
    levels, codes = _levels(values)
    positions = pd.Index(column.levels).get_indexer(pd.Index(levels))
    if (positions < 0).any():
        raise InputError(
            f"Column {column.name!r} holds {levels[positions.argmin()]!r}, for which the reference has no "
            f"effect. Relabel those cells as one of {listing(column.levels)}."
        )
    n_baselines = len(column.levels) - len(column.terms)
    return Variable(column.name, positions[codes] - n_baselines, len(column.terms), column.is_batch)


def _describe(name: str, values: pd.Series, is_batch: bool) -> Column:
    if not is_batch and pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values):
        numbers = values.to_numpy(float)
        column = Column(name, "numeric", [], centre=float(numbers.mean()), scale=float(numbers.std()))
        is_constant = numbers.min() == numbers.max()
        if not (is_constant or 0 < column.scale < np.inf):
            raise InputError(f"Column {name!r} is too large or too small to square. Rescale it.")
    else:
        levels, codes = _levels(values)
        column = Column(
            name, "batch" if is_batch else "categorical", levels, sizes=np.bincount(codes).tolist()
        )
        is_constant = len(levels) == 1 and not is_batch
    if is_constant:
        raise InputError(
            f"Column {name!r} is the same in every cell, so it is collinear with the intercept. Drop it."
        )
    if len(column.levels) > max(len(values) / 2, 2):
        raise InputError(
            f"Column {name!r} has {len(column.levels):,} different values in {len(values):,} cells, which "
            "leaves nothing to fit. Pass a column of groups, or a numeric column as one of the "
            "`covariates`."
        )
    return column


def _with_nesting(k: int, columns: Sequence[Column], variables: Sequence[Variable]) -> Column:
    """Give column k the finest other batch column that it is nested in. Of equal ones the first is outer."""
    inner = variables[k]
    by_width = sorted(range(len(columns)), key=lambda j: variables[j].width)
    for j in reversed(by_width[: by_width.index(k)]):
        if inner.is_batch and variables[j].is_batch:
            outer_level = np.zeros(inner.width, int)
            outer_level[inner.values] = variables[j].values
            if np.array_equal(outer_level[inner.values], variables[j].values):
                return replace(columns[k], within=np.array(columns[j].terms)[outer_level].tolist())
    return columns[k]


def _require_few_batches(variables: Sequence[Variable]) -> None:
    n_batches = sum(variable.width for variable in variables if variable.is_batch)
    if n_batches > MAX_BATCHES:
        raise InputError(
            f"`batch_key` gives {n_batches:,} batches, and the most is {MAX_BATCHES:,}. Pass a coarser "
            "column, such as the study or the library."
        )


def build_design(
    data: Data, batch_key: ColumnNames, covariates: ColumnNames
) -> tuple[Design | None, list[Column]]:
    """Return the design of a fit, and what it takes to repeat it."""
    asked = [(name, "batch_key") for name in column_names(batch_key)]
    asked += [(name, "covariates") for name in column_names(covariates)]
    columns: list[Column] = []
    variables = []
    for name, argument in asked:
        values = _values(data, name, argument)
        if name in [column.name for column in columns]:
            raise InputError(f"Column {name!r} is named twice, so it is collinear with itself. Name it once.")
        columns.append(_describe(str(name), values, argument == "batch_key"))
        variables.append(_variable(columns[-1], values))
    if not variables:
        return None, []
    _require_few_batches(variables)
    design = Design.of(variables)
    design.require_full_rank()
    return design, [_with_nesting(k, columns, variables) for k in range(len(columns))]


def centred_on_cells(
    design: Design, columns: Sequence[Column], is_cell: np.ndarray
) -> tuple[Design, list[Column]]:
    """Describe the columns by the barcodes under a mask, so that the average cell is no empty droplet.

    The design that is returned still has all the barcodes.
    """
    variables = []
    described = []
    for variable, column in zip(design.variables, columns, strict=True):
        values = variable.values[is_cell]
        if column.kind == "numeric":
            shift = float(values.mean())
            spread = float(values.std()) if np.ptp(values) > 0 else 1.0
            variables.append(replace(variable, values=(variable.values - shift) / spread))
            described.append(
                replace(column, centre=column.centre + column.scale * shift, scale=column.scale * spread)
            )
        else:
            codes = values + len(column.levels) - len(column.terms)
            variables.append(variable)
            described.append(replace(column, sizes=np.bincount(codes, minlength=len(column.levels)).tolist()))
    return Design.of(variables), described


def _mention_shared_numbers(column: Column, levels: Sequence[str]) -> None:
    """`anndata.concat` numbers the batches of every study from 0."""
    shared = [level for level in levels if level.isdigit() and level in column.levels]
    if shared:
        warn(
            f"The query's batches {listing(shared, 5)} have the numbers of the reference's, so they get "
            f"their effects. If they are other samples, rename them in {column.name!r}; if not, leave out "
            "`batch_key`."
        )


def _repeated_batches(
    query: Data, column: Column, name: str, is_asked: bool, spare: list[pd.Series]
) -> Variable:
    """Code the query's batches after the reference's. A `spare` column stands in for a missing one."""
    try:
        values = _values(query, name, "batch_key")
    except MissingColumnError:
        if is_asked:
            raise
        if spare:
            _, codes = _levels(spare.pop(0))
        else:
            logging.info(f"    the query has no column {column.name!r}, so its cells are one new batch")
            codes = np.zeros(query.n_obs, int)
        n_known = len(column.levels)
        return Variable(column.name, n_known + codes, n_known + codes.max() + 1, is_batch=True)
    levels, _ = _levels(values)
    if is_asked:
        _mention_shared_numbers(column, levels)
    return _variable(Column(column.name, "batch", list(dict.fromkeys([*column.levels, *levels]))), values)


def repeat_design(
    query: Data, columns: Sequence[Column], modality: str, batch_key: ColumnNames = None
) -> tuple[Design | None, np.ndarray]:
    """Return the reference's design for new cells, and a mask of its terms that are unseen batches.

    An AnnData that stands for the reference's `modality` may leave that out of its columns' names. A column
    in `batch_key` that the reference lacks stands in for one that the query lacks, or else is added.
    """

    def name_in_query(column: Column) -> str:
        is_as_named = is_mudata(query) or column.name in query.obs.columns
        return column.name if is_as_named else column.name.removeprefix(f"{modality}:")

    names = [name_in_query(column) for column in columns]
    asked = column_names(batch_key)
    spare = [_values(query, name, "batch_key") for name in asked if name not in names]
    variables = []
    unseen = []
    for column, name in zip(columns, names, strict=True):
        if column.is_batch:
            variables.append(_repeated_batches(query, column, name, name in asked, spare))
        else:
            variables.append(_variable(column, _values(query, name, "covariates")))
        unseen += [term >= len(column.terms) for term in range(variables[-1].width)]
    for values in spare:
        levels, _ = _levels(values)
        variables.append(_variable(Column("batch_key", "batch", levels), values))
        unseen += [True] * len(levels)
    _require_few_batches(variables)
    return Design.of(variables) if variables else None, np.array(unseen, bool)
