"""Write the stored fits of the current release, from simulated counts.

    python -m tests.data.make_fixtures NAME

writes `NAME.h5ad` and `NAME.h5mu` beside this file. They hold all that the tools store: nested batches,
covariates, programs, a tree of clusters and corrected counts. Later releases must read these files as they
are, so a file that exists is never written again.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData
from scipy import sparse

import overgfm_sc as og

N_CELLS = 120


def simulate() -> tuple[AnnData, AnnData, AnnData]:
    """RNA, ATAC and antibodies of three types of cell, in four samples of two studies."""
    rng = np.random.default_rng(0)
    cell_type = np.arange(N_CELLS) % 3
    sample = np.arange(N_CELLS) % 4
    study = sample // 2
    age = rng.normal(50, 10, N_CELLS)
    causes = np.column_stack([2 * np.eye(3)[cell_type], study, np.eye(4)[sample] / 3, (age - 50) / 30])
    counts = rng.poisson(np.exp(causes @ rng.normal(0, 0.5, (causes.shape[1], 60)))).astype(np.int16)
    obs = pd.DataFrame(
        {
            "study": pd.Categorical.from_codes(study, ["a", "b"]),
            "sample": pd.Categorical.from_codes(sample, ["a1", "a2", "b1", "b2"]),
            "age": age,
        },
        index=[f"cell{i}" for i in range(N_CELLS)],
    )
    genes = pd.DataFrame({"highly_variable": np.arange(40) >= 5}, [f"gene{j}" for j in range(40)])
    peaks = pd.DataFrame(index=[f"chr1:{j}000-{j}500" for j in range(1, 21)])
    antibodies = pd.DataFrame(index=[f"antibody{j}" for j in range(6)])
    return (
        AnnData(sparse.csr_matrix(counts[:, :40]), obs, genes),
        AnnData(sparse.csr_matrix(counts[:, 40:]), obs[[]], peaks),
        AnnData(rng.poisson(30 + 20 * counts[:, 40:46]).astype(np.int16), obs[[]], antibodies),
    )


def write(data: AnnData | MuData, path: Path, **options: object) -> None:
    if path.exists():
        raise FileExistsError(path)
    og.tl.overgfm(data, 3, **options)
    og.tl.programs(data)
    og.tl.correct(data)
    og.pp.neighbors(data, 8, method="gauss")
    og.tl.louvain(data, "auto")
    data.write(path)


if __name__ == "__main__":
    folder = Path(__file__).parent
    rna, atac, protein = simulate()
    write(rna.copy(), folder / f"{sys.argv[1]}.h5ad", batch_key=["study", "sample"], covariates="age")
    obs = rna.obs
    del rna.obs
    mdata = MuData({"rna": rna, "atac": atac[:9:-1].copy(), "adt": protein})
    mdata.obs["study"] = obs["study"]
    write(mdata, folder / f"{sys.argv[1]}.h5mu", batch_key="study")
