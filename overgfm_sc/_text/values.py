"""A table's column as numbers or as labels."""

import re

import numpy as np
import pandas as pd

#: As R, pandas and spreadsheets write them. "None" may be a treatment.
_MISSING = ("", "NA", "<NA>", "NaN", "nan", "N/A", "n/a", "#N/A", "NULL")
#: An identifier that a number would spoil: it has a leading zero, or more digits than a float keeps.
_IDENTIFIER = re.compile(r"0\d+|\d{16,}")
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}(,\d{3})*(\.\d+)?")


def typed_column(values: list[str], separator: str | None) -> np.ndarray | pd.Categorical:
    """Numbers, unless that would lose something: the samples 1.1 and 1.10 are two."""
    labels = pd.Categorical(pd.Series(values, dtype=object).mask(lambda own: own.isin(_MISSING)))
    texts = list(labels.categories)
    # A comma marks the decimals, as it always does beside semicolons, unless all commas can part thousands.
    comma = "" if separator != ";" and all(map(_THOUSANDS.fullmatch, texts)) else "."
    numbers = pd.to_numeric(pd.Series([text.replace(",", comma) for text in texts]), errors="coerce")
    is_merged = numbers.nunique() < len(texts) < len(values) / 2
    if numbers.isna().any() or is_merged or any(map(_IDENTIFIER.fullmatch, texts)):
        return labels
    return numbers.reindex(labels.codes).to_numpy()
