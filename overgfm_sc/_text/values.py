"""Read a table's column as numbers or as labels."""

import re

import numpy as np
import pandas as pd

#: Missing values as R, pandas and spreadsheets write them. "None" is left out, since it may be a treatment.
_MISSING = ("", "NA", "<NA>", "NaN", "nan", "N/A", "n/a", "#N/A", "NULL")
#: An identifier that a number would spoil: it has a leading zero, or more digits than a float keeps.
_IDENTIFIER = re.compile(r"0\d+|\d{16,}")
#: A number in which any commas can separate thousands.
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}(,\d{3})*(\.\d+)?")


def typed_column(values: list[str], separator: str | None) -> np.ndarray | pd.Categorical:
    """Return a column as numbers, or as labels if numbers would lose something.

    The samples 1.1 and 1.10, for example, would become one. `separator` is that of the table's fields.
    """
    column = pd.Series(values, dtype=object)
    labels = pd.Categorical(column.mask(column.isin(_MISSING)))
    texts = list(labels.categories)

    # A comma marks the decimals, as it always does beside semicolons, unless all can separate thousands.
    if separator != ";" and all(map(_THOUSANDS.fullmatch, texts)):
        numerals = [text.replace(",", "") for text in texts]
    else:
        numerals = [text.replace(",", ".") for text in texts]
    numbers = pd.to_numeric(pd.Series(numerals), errors="coerce")

    if numbers.isna().any() or any(map(_IDENTIFIER.fullmatch, texts)):
        return labels
    # Labels repeat, whereas measurements are mostly distinct and may well spell one number in two ways.
    values_repeat = len(texts) < len(values) / 2
    would_merge = numbers.nunique() < len(texts)
    if values_repeat and would_merge:
        return labels
    return numbers.reindex(labels.codes).to_numpy()
