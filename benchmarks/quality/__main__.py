"""Measure embedding quality on the real data, against PCA and the peers that are installed."""

import warnings

from ..reporting import parser_for, write
from . import calibration, constants, embeddings, integration
from .methods import PEERS

PARTS = {
    "batches": integration.batches,
    "modalities": integration.modalities,
    "projection": integration.projection,
    "depth": calibration.depth,
    "coverage": calibration.coverage,
    "constants": constants.constants,
}


def main() -> None:
    parser = parser_for("quality", __doc__)
    parts, methods = ["embeddings", *PARTS], embeddings.installed()
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument(
        "--data", nargs="*", choices=list(embeddings.DATA_SETS), default=list(embeddings.DATA_SETS)
    )
    parser.add_argument("--methods", nargs="+", choices=list(methods), default=list(methods))
    parser.add_argument("--no-peers", action="store_true", help="keep the peers' scores from an earlier run")
    options = parser.parse_args()
    warnings.simplefilter("ignore", FutureWarning)
    for part in options.only:
        if part == "embeddings":
            chosen = [name for name in options.methods if not (options.no_peers and name in PEERS)]
            embeddings.run(options.data, {name: methods[name] for name in chosen})
        write(f"quality/{part}", *PARTS.get(part, embeddings.report)(), publish=options.publish)


if __name__ == "__main__":
    main()
