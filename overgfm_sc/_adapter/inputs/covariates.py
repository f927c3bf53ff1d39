"""Turn obs columns into a design, in a way that can be stored and repeated for new cells."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scanpy import logging

from ..._errors import InputError, warn
from ...core.data.design import Design, Variable
from ..modalities import Data, MissingColumnError, cell_column, is_mudata, listing
from ..options import ColumnNames
from ..stored.record import Column

#: Batches of all columns together. Their regression takes time and memory with the square of this.
MAX_BATCHES = 10_000


def column_names(value: object) -> list[object]:
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _values(data: Data, name: object, argument: str) -> pd.Series:
    if not isinstance(name, str):
        raise InputError(f"`{argument}` holds {name!r}. Pass the names of obs columns.")
    values = cell_column(data, name, argument).infer_objects()
    missing = values.isna().to_numpy()
    if pd.api.types.is_float_dtype(values):
        missing = ~np.isfinite(values.to_numpy(float, na_value=np.nan))
    if missing.any():
        raise InputError(
            f"Column {name!r} is missing or infinite for {missing.sum():,} cells. Fill it in, or drop "
            "those cells."
        )
    return values


def _levels(values: pd.Series) -> tuple[list[str], np.ndarray]:
    """The labels in use, as text and in a categorical's own order, and each cell's code."""
    categorical = pd.Categorical(values).remove_unused_categories()
    # A join turns the batch 1 into 1.0, and it is still the same batch.
    labels = [str(int(c) if isinstance(c, float) and c.is_integer() else c) for c in categorical.categories]
    code_of, levels = pd.factorize(np.array(labels, object))
    return list(levels), code_of[categorical.codes]


def _variable(column: Column, values: pd.Series) -> Variable:
    if column.kind == "numeric":
        try:
            return Variable(column.name, (values.to_numpy(float) - column.centre) / column.scale)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"Column {column.name!r} is numeric in the reference. Make it so here."
            ) from error
    levels, codes = _levels(values)
    position = pd.Index(column.levels).get_indexer(pd.Index(levels))
    if (position < 0).any():
        raise InputError(
            f"Column {column.name!r} holds {levels[position.argmin()]!r}, for which the reference has no "
            f"effect. Relabel those cells as one of {listing(column.levels)}."
        )
    is_batch = column.kind == "batch"
    return Variable(column.name, position[codes] - (not is_batch), len(column.terms), is_batch)


def _describe(name: str, values: pd.Series, is_batch: bool) -> Column:
    if not is_batch and pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values):
        numbers = values.to_numpy(float)
        column = Column(name, "numeric", [], float(numbers.mean()), float(numbers.std()))
        constant = numbers.min() == numbers.max()
        if not (constant or 0 < column.scale < np.inf):
            raise InputError(f"Column {name!r} is too large or too small to square. Rescale it.")
    else:
        levels, codes = _levels(values)
        column = Column(
            name, "batch" if is_batch else "categorical", levels, sizes=np.bincount(codes).tolist()
        )
        constant = len(column.levels) == 1 and not is_batch
    if constant:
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


def _nested(k: int, columns: Sequence[Column], variables: Sequence[Variable]) -> Column:
    """Column k, with the finest other batch column that it is nested in. Of equal ones the first is outer."""
    own, order = variables[k], sorted(range(len(columns)), key=lambda j: variables[j].width)
    for j in reversed(order[: order.index(k)]):
        if own.is_batch and variables[j].is_batch:
            outer = np.zeros(own.width, int)
            outer[own.values] = variables[j].values
            if np.array_equal(outer[own.values], variables[j].values):
                return replace(columns[k], within=np.array(columns[j].terms)[outer].tolist())
    return columns[k]


def _require_few_batches(variables: Sequence[Variable]) -> None:
    if (n_batches := sum(own.width for own in variables if own.is_batch)) > MAX_BATCHES:
        raise InputError(
            f"`batch_key` gives {n_batches:,} batches, and the most is {MAX_BATCHES:,}. Pass a coarser "
            "column, such as the study or the library."
        )


def build_design(
    data: Data, batch_key: ColumnNames, covariates: ColumnNames
) -> tuple[Design | None, list[Column]]:
    asked = [(name, "batch_key") for name in column_names(batch_key)]
    asked += [(name, "covariates") for name in column_names(covariates)]
    columns, variables = [], []
    for k, (name, argument) in enumerate(asked):
        values = _values(data, name, argument)
        if name in dict(asked[:k]):
            raise InputError(f"Column {name!r} is named twice, so it is collinear with itself. Name it once.")
        columns.append(_describe(str(name), values, argument == "batch_key"))
        variables.append(_variable(columns[-1], values))
    if not variables:
        return None, []
    _require_few_batches(variables)
    design = Design.of(variables)
    design.require_full_rank()
    return design, [_nested(k, columns, variables) for k in range(len(columns))]


def _batches(query: Data, name: object) -> tuple[list[str], pd.Series]:
    values = _values(query, name, "batch_key")
    return _levels(values)[0], values


def _mention_shared_numbers(column: Column, levels: Sequence[str]) -> None:
    """`anndata.concat` numbers the batches of every study from 0."""
    if shared := [level for level in levels if level.isdigit() and level in column.levels]:
        warn(
            f"The query's batches {listing(shared, 5)} have the numbers of the reference's, so they get "
            f"their effects. If they are other samples, rename them in {column.name!r}; if not, leave out "
            "`batch_key`."
        )


def repeat_design(
    query: Data, columns: Sequence[Column], modality: str, batch_key: ColumnNames = None
) -> tuple[Design | None, np.ndarray]:
    """The reference's design for new cells, and which of its terms are batches that it has not seen.

    An AnnData that stands for the reference's `modality` may leave that out of its columns' names. A column
    in `batch_key` that the reference lacks stands in for one that the query lacks, or else is added.
    """

    def own_name(column: Column) -> str:
        is_named = is_mudata(query) or column.name in query.obs.columns
        return column.name if is_named else column.name.removeprefix(f"{modality}:")

    known = [own_name(column) for column in columns]
    extra = [_batches(query, name) for name in column_names(batch_key) if name not in known]
    variables, unseen = [], []
    for column, name in zip(columns, known, strict=True):
        n_known = len(column.terms)
        if column.kind != "batch":
            variables.append(_variable(column, _values(query, name, "covariates")))
        else:
            try:
                own, values = _batches(query, name)
                if name in column_names(batch_key):
                    _mention_shared_numbers(column, own)
                levels = list(dict.fromkeys([*column.levels, *own]))
                variables.append(_variable(Column(column.name, "batch", levels), values))
            except MissingColumnError:
                if name in column_names(batch_key):
                    raise
                if not extra:
                    logging.info(
                        f"    the query has no column {column.name!r}, so its cells are one new batch"
                    )
                codes = _levels(extra.pop(0)[1])[1] if extra else np.zeros(query.n_obs, int)
                variables.append(Variable(column.name, n_known + codes, n_known + codes.max() + 1, True))
        unseen += [k >= n_known for k in range(variables[-1].width)]
    for levels, values in extra:
        variables.append(_variable(Column("batch_key", "batch", levels), values))
        unseen += [True] * len(levels)
    _require_few_batches(variables)
    return Design.of(variables) if variables else None, np.array(unseen, bool)
