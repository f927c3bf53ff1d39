"""Write cells in PanglaoDB's format, so that the olfactory bulb tutorial runs as it does for a reader."""

import gzip
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np
from anndata import AnnData
from scipy import sparse

# R's codes of types and flags, from "R Internals". rdata cannot write an S4 object.
SYMBOL, PAIR, CHARACTERS, INTEGERS, DOUBLES, STRINGS, LIST, S4, END = 1, 2, 9, 13, 14, 16, 19, 25, 254
IS_OBJECT, HAS_ATTRIBUTES, HAS_TAG, IS_UTF8 = 1 << 8, 1 << 9, 1 << 10, 1 << 15


def _words(*numbers: int) -> bytes:
    return np.array(numbers, ">i4").tobytes()


def _characters(text: str) -> bytes:
    return _words(CHARACTERS | IS_UTF8, len(text.encode())) + text.encode()


def _strings(texts: Collection[str]) -> bytes:
    return _words(STRINGS, len(texts)) + b"".join(map(_characters, texts))


def _numbers(code: int, values: Collection[float]) -> bytes:
    return _words(code, len(values)) + np.asarray(values, ">i4" if code == INTEGERS else ">f8").tobytes()


def _pairs(items: Mapping[str, bytes]) -> bytes:
    pairs = (_words(PAIR | HAS_TAG, SYMBOL) + _characters(name) + value for name, value in items.items())
    return b"".join(pairs) + _words(END)


def write_as_panglaodb(adata: AnnData, folder: Path) -> None:
    """Cells without an obs["label"] are left out of the list of clusters."""
    counts, stem = sparse.csr_matrix(adata.X), "SRA667466_SRS3060025"
    genes = [f"{name}_ENSMUSG{k:011}.1" for k, name in enumerate(adata.var_names)]
    slots = {
        "i": _numbers(INTEGERS, counts.indices),
        "p": _numbers(INTEGERS, counts.indptr),
        "Dim": _numbers(INTEGERS, counts.shape[::-1]),
        "Dimnames": _words(LIST, 2) + _strings(genes) + _strings(adata.obs_names),
        "x": _numbers(DOUBLES, counts.data),
        "class": _strings(["dgCMatrix"]),
    }
    # The format, R's version, and the least version that reads it.
    header = b"RDX2\nX\n" + _words(2, 0x30500, 0x20300)
    matrix = _words(S4 | IS_OBJECT | HAS_ATTRIBUTES) + _pairs(slots)
    (folder / f"{stem}.sparse.RData").write_bytes(gzip.compress(header + _pairs({"sm": matrix}), 1))
    lines = (
        f"{barcode} {label.replace(' ', '_')}\n" for barcode, label in adata.obs["label"].dropna().items()
    )
    (folder / f"{stem}.seurat_clusters.txt").write_text("".join(lines), "utf-8")
