"""The means printed in the paper's Tables S2 and S3, over 200 runs."""

from typing import NamedTuple

from .scenarios import S2_GAUSSIAN, S2_POISSON, S3


class Printed(NamedTuple):
    overgfm: tuple[float, float]  # Tr_H, Tr_Gamma
    gfm: tuple[float, float]
    gfm_failures: int | None = None
    max_count: int | None = None


PRINTED = {
    (S2_GAUSSIAN, "0"): Printed((1.0, 1.0), (1.0, 1.0)),
    (S2_GAUSSIAN, "0.5"): Printed((0.934, 0.945), (0.945, 0.945)),
    (S2_GAUSSIAN, "1"): Printed((0.901, 0.896), (0.897, 0.894)),
    (S2_POISSON, "0"): Printed((0.974, 0.944), (0.975, 0.971)),
    (S2_POISSON, "0.5"): Printed((0.952, 0.917), (0.938, 0.897)),
    (S2_POISSON, "1"): Printed((0.931, 0.875), (0.883, 0.782)),
    (S3, "0.3"): Printed((0.974, 0.944), (0.975, 0.971), 0, 483),
    (S3, "0.5"): Printed((0.993, 0.966), (0.988, 0.987), 1, 3155),
    (S3, "0.7"): Printed((0.997, 0.976), (0.984, 0.983), 87, 77727),
    (S3, "0.8"): Printed((0.998, 0.980), (0.996, 0.993), 135, 319516),
}
