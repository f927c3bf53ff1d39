"""Rewrite the README's table from the published ones."""

import pandas as pd

from .reporting import ROOT, TABLE, folder_for, read_tables, scores_in, table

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
#: These columns rest on OverGFM's own results.
NO_PEERS = ["PCA, our genes", "Without `batch_key`", "Its factors"]


def _read(name: str, number: int = 0) -> pd.DataFrame:
    return read_tables(folder_for(True) / f"{name}.md")[number]


def _beside_best(scores: pd.Series) -> list[str]:
    """Our score comes first in a row. The higher of the two is bold."""
    peers = scores.iloc[1:]
    best = peers.astype(float).idxmax()
    top = max(scores.iloc[0], peers[best], key=float)
    ours, theirs = (f"**{own}**" if own == top else own for own in (scores.iloc[0], peers[best]))
    return [ours, f"{theirs}, {best}"]


def _wins(scores: pd.DataFrame) -> str:
    """On how many data sets ours is above every peer's score."""
    values = scores.drop("Mean").astype(float)
    return f"{(values.iloc[:, 0] > values.iloc[:, 1:].max(axis=1)).sum()} of {len(values)}"


def _compared(title: str, scores: pd.DataFrame, row: str) -> list[str]:
    """A row of a table, beside the peer that is best in that row."""
    scores = scores_in(scores.drop(columns=NO_PEERS, errors="ignore"))
    return [title, *_beside_best(scores.loc[row]), _wins(scores) if row == "Mean" else ""]


def headline() -> str:
    rows = []
    for name, row in _read("speed/first_answer").iloc[1:].iterrows():
        peers = "; ".join(f"{row[peer]} s, {peer}" for peer in ("brisc", "scanpy") if row.get(peer))
        rows.append([f"From a file to clusters, {name}", f"{row['OverGFM']} s", peers])
    for name, row in _read("speed/everyday").iloc[:2].iterrows():
        row["scanpy"] = min(row.filter(like="scanpy,"), key=float)
        peers = "; ".join(f"{row[peer]} s, {peer}" for peer in ("brisc", "scanpy") if peer in row)
        rows.append([f"The embedding of {name}", f"{row['OverGFM']} s", peers])
    ours, _, theirs, _ = _read("speed/cells").loc["1,000,000"]
    rows.append(["The embedding of a million simulated cells", f"{ours} s", f"{theirs} s, scanpy"])
    rows = [[*row, ""] for row in rows]
    rows += [_compared(title, _read(f"quality/{name}"), row) for title, (name, row) in ACCURACIES.items()]
    rows.append(_compared("Mixing of batches", _read("quality/batches", 1), "Mean"))
    labels = _read("quality/labels")
    rows += [_compared(f"Label transfer: {name.lower()}", labels, name) for name in labels.index]
    rows.append(_compared("Precision of programs for cell types", _read("quality/programs"), "Mean"))
    return table(["", "OverGFM", "Best usual method", "Data sets won"], rows)


if __name__ == "__main__":
    readme = ROOT / "README.md"
    text = TABLE.sub(lambda _: headline() + "\n", readme.read_text("utf-8"), count=1)
    readme.write_text(text, "utf-8")
