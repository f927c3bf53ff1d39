"""Measure embedding quality on the real data, against the peers that are installed."""

import warnings
from importlib.util import find_spec

from .. import real
from ..reporting import parser_for, write
from . import (
    calibration,
    clusters,
    corrected,
    designs,
    expected,
    integration,
    panel,
    programs,
    queries,
    trajectory,
)
from .methods import PEERS

PARTS = {
    "data": real.sources,
    "noise": integration.noise_modality,
    "modalities": integration.modalities,
    "designs": designs.designs,
    "projection": queries.projection,
    "labels": queries.labels,
    "novelty": queries.novelty,
    "trajectory": trajectory.trajectory,
    **({"scib": integration.scib} if find_spec("scib_metrics") else {}),
    "programs": programs.programs,
    "depth": calibration.depth,
    "coverage": calibration.coverage,
    "auto": clusters.clusters,
    "corrected": corrected.corrected,
    "effects": expected.effects,
}


def main() -> None:
    parser = parser_for("quality", __doc__)
    parts = [*panel.SETS, *PARTS, "reads"]
    methods = list(dict.fromkeys([panel.OURS, *(name for own in PEERS.values() for name in own)]))
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods, help="for the panel")
    parser.add_argument("--without", nargs="+", choices=methods, default=[], help="keep their stored scores")
    parser.add_argument("--seeds", type=int, default=3, help="fits of each data set in the panel")
    options = parser.parse_args()
    warnings.simplefilter("ignore", FutureWarning)
    chosen, publish = set(options.methods) - set(options.without), options.publish
    if panel.OURS not in chosen:
        chosen = {name for name in chosen if not name.endswith("our genes")}
    for part in options.only:
        if part in panel.SETS:
            panel.run([part], chosen, options.seeds, publish=publish)
            tables = panel.report(part, publish=publish)
        elif part == "reads":
            tables = expected.reads(publish=publish, rerun_scvi="scVI, two layers" in chosen)
        else:
            tables = PARTS[part]()
        write(f"quality/{part}", *tables, publish=publish)


if __name__ == "__main__":
    main()
