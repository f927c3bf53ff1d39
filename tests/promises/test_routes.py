"""Each kind of input still gets about the result that release 0.3.0 gave it."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from tests.promises.routes import FOLDER, ROUTES

#: A default may improve, so this allows for another solver of the same model, but not for another model.
TOLERANCE = 0.05


def relative_error(actual, expected):
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("route", ROUTES)
def test_a_route_gives_about_the_releases_result(route):
    with np.load(FOLDER / "results.npz") as recorded:
        factors, values = ROUTES[route](recorded["counts"])
        assert relative_error(pdist(factors), pdist(recorded[f"{route} factors"])) < TOLERANCE
        assert relative_error(values, recorded[f"{route} values"]) < TOLERANCE
