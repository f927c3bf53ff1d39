"""Rewrite the README's table from the published ones."""

import re

import pandas as pd

from .reporting import ROOT, folder_for, read_tables, table

#: A table of the panel, and which of its rows is shown.
ACCURACIES = {
    "Accuracy: RNA, labels independent of the counts": ("truth", "Mean"),
    "RNA, labels from clustering": ("clusters", "Mean"),
    "Imaging panels": ("imaging", "Mean"),
    "ATAC of sorted bone marrow": ("atac", "Sorted bone marrow"),
    "ATAC of cortex": ("atac", "Cortex, SNARE-seq (ATAC)"),
    "CITE-seq": ("cite", "Mean"),
    "With batches": ("batches", "Mean"),
}


def _read(name: str, number: int = 0) -> pd.DataFrame:
    return read_tables(folder_for(True) / f"{name}.md")[number]


def _beside_best(row: pd.Series, *no_peers: str) -> list[str]:
    """Our score comes first in a row. The higher of the two is bold."""
    scores = row.str.extract(r"([\d.]+)")[0]
    peers = scores.iloc[1:].drop(list(no_peers), errors="ignore")
    best = peers.astype(float).idxmax()
    top = max(scores.iloc[0], peers[best], key=float)
    ours, theirs = (f"**{own}**" if own == top else own for own in (scores.iloc[0], peers[best]))
    return [ours, f"{theirs}, {best}"]


def headline() -> str:
    rows = []
    for name, row in _read("speed/everyday").iloc[:2].iterrows():
        peers = "; ".join(f"{row[peer]} s, {peer}" for peer in ("brisc", "scanpy") if peer in row)
        rows.append([f"Time for {name}", f"{row['OverGFM']} s", peers])
    ours, _, theirs, _ = _read("speed/cells").loc["1,000,000"]
    rows.append(["Time for a million simulated cells", f"{ours} s", f"{theirs} s, scanpy"])
    for title, (name, row) in ACCURACIES.items():
        rows.append([title, *_beside_best(_read(f"quality/{name}").loc[row], "PCA, our genes")])
    rows.append(["Mixing of batches", *_beside_best(_read("quality/batches", 1).loc["Mean"])])
    for name, row in _read("quality/labels").iterrows():
        rows.append([f"Labels carried to a query: {name.lower()}", *_beside_best(row, "Without `batch_key`")])
    programs = _beside_best(_read("quality/programs").loc["Mean"], "Its factors")
    return table(
        ["", "OverGFM", "Best usual method"], [*rows, ["Precision of programs for cell types", *programs]]
    )


if __name__ == "__main__":
    readme = ROOT / "README.md"
    text = re.sub(
        r"(?:^\|.*\n)+", lambda _: headline() + "\n", readme.read_text("utf-8"), count=1, flags=re.MULTILINE
    )
    readme.write_text(text, "utf-8")
