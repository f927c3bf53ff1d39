"""The settings of the paper's section 4 and appendix B.1, and the methods that each compares."""

from dataclasses import dataclass
from typing import Literal

import overgfm_sc as og

TRUE_COMPS = 6
MAX_COMPS = 15

OURS = ("default", "paper")
_MIXED = (*OURS, "GFM", "LFM", "FAMD")
_RULES = ("SVR, default", "SVR, paper", "auto", "ER", "GR", "ACT")

Signal = tuple[tuple[str, float], ...]


@dataclass(frozen=True)
class Setting:
    """One distribution of data, and the number of factors to fit to it."""

    n: int
    p: int
    signal: Signal
    dispersion: float
    errors: Literal["normal", "t"] = "normal"
    n_comps: int = TRUE_COMPS

    @property
    def types(self) -> tuple[str, ...]:
        return tuple(kind for kind, _ in self.signal)

    def draw(self, seed: int) -> og.datasets.Simulation:
        return og.datasets.simulate(
            self.n,
            self.p,
            TRUE_COMPS,
            types=self.types,
            signal=[rho for _, rho in self.signal],
            dispersion=self.dispersion,
            errors=self.errors,
            random_state=seed,
        )


@dataclass(frozen=True)
class Case:
    """One row of a table. In a figure, `axis` names the panel and `level` is the point on it."""

    axis: str
    level: str
    setting: Setting
    methods: tuple[str, ...] = _MIXED


@dataclass(frozen=True)
class Scenario:
    name: str
    kind: Literal["accuracy", "rank", "timing", "published"]
    cases: list[Case]


def _signal(times: float = 1, **rho: float) -> Signal:
    return tuple((kind, times * value) for kind, value in rho.items())


def _three_types(times: float = 1) -> Signal:
    return _signal(times, gaussian=0.05, poisson=0.2, binomial=0.1)


# Table S1's other columns put the binary signal in row 2 and the Poisson signal in row 3, against the
# text's order. That leaves two readings of Poisson + binary, which differ in their results.
def _strong_counts(times: float = 1) -> Signal:
    return _signal(times, poisson=0.5, binomial=0.1)


def _strong_binary(times: float = 1) -> Signal:
    return _signal(times, poisson=0.1, binomial=0.5)


# Greek letters are spelt out, so that the raw results stay ASCII.
SIGMA = "sigma^2"
RANK_TARGET = f"3 types, 2x signal: {SIGMA}"
S2_GAUSSIAN, S2_POISSON, S3 = f"Gaussian: {SIGMA}", f"Poisson: {SIGMA}", "Poisson: rho"


def _by_size(ns: tuple[int, ...], ps: tuple[int, ...], methods: tuple[str, ...]) -> list[Case]:
    return [Case("n", str(n), Setting(n, 500, _three_types(), 0.7), methods) for n in ns] + [
        Case("p", str(p), Setting(500, p, _three_types(), 0.7), methods) for p in ps
    ]


def _rank_cases() -> list[Case]:
    mixes = {
        "3 types": _three_types,
        "Poisson 0.5 + binary 0.1": _strong_counts,
        "Poisson 0.1 + binary 0.5": _strong_binary,
    }
    return [
        Case(f"{name}, {times}x signal: {SIGMA}", f"{s:g}", Setting(300, 300, signal(times), s), _RULES)
        for name, signal in mixes.items()
        for times in (1, 2)
        for s in (0.1, 1, 3, 5)
    ]


def _type_cases() -> list[Case]:
    """Table S1."""
    cases = [
        (_signal(gaussian=0.3, poisson=0.4), ()),
        (_signal(gaussian=0.6, binomial=0.1), ()),
        (_strong_counts(), ()),
        (_strong_binary(), ()),
        (_signal(gaussian=0.3), ()),
        (_signal(poisson=0.6), ("PLN-PCA", "GLM-PCA", "GLM-PCA NB")),
        (_signal(binomial=0.6), ("GLM-PCA",)),
    ]
    names = {"gaussian": "normal", "poisson": "Poisson", "binomial": "binary"}
    return [
        Case(
            "types",
            " + ".join(f"{names[kind]} {rho:g}" for kind, rho in signal),
            Setting(300, 300, signal, 1),
            _MIXED + peers,
        )
        for signal, peers in cases
    ]


def _gfm_cases() -> list[Case]:
    methods = (*OURS, "GFM")
    return [
        Case(axis, f"{s:g}", Setting(300, 300, signal, s), methods)
        for axis, signal in {S2_GAUSSIAN: _signal(gaussian=0.2), S2_POISSON: _signal(poisson=0.3)}.items()
        for s in (0, 0.5, 1)
    ] + [
        Case(S3, f"{rho:g}", Setting(300, 300, _signal(poisson=rho), 0), methods)
        for rho in (0.3, 0.5, 0.7, 0.8)
    ]


def _scenarios() -> dict[str, Scenario]:
    base, heavy = _three_types(), _signal(gaussian=4.0, poisson=0.8, binomial=2.4)
    sizes = (500, 1000, 2000, 5000, 10000)
    noise = [Case(SIGMA, f"{s:g}", Setting(500, 500, base, s)) for s in (0.3, 0.5, 0.7)]
    strength = [Case("c", f"{c:g}", Setting(500, 500, _three_types(c), 0.7)) for c in (0.75, 1, 1.5, 2)]
    # The paper names no sigma^2 for Scenario 5; Scenarios 2 and 3 use 0.7.
    wrong_q = [Case("fitted q", str(q), Setting(300, 500, base, 0.7, n_comps=q)) for q in range(4, 10)]
    tails = [Case(SIGMA, f"{s:g}", Setting(500, 500, heavy, s, "t")) for s in (0.2, 0.3, 0.4, 0.5)]
    return {
        "1": Scenario("Scenario 1", "accuracy", noise),
        "2": Scenario("Scenario 2", "accuracy", _by_size((300, 500, 700), (300, 400, 500), _MIXED)),
        "3": Scenario("Scenario 3", "accuracy", strength),
        "4": Scenario("Scenario 4", "rank", _rank_cases()),
        "5": Scenario("Scenario 5", "accuracy", wrong_q),
        "6": Scenario("Scenario 6", "timing", _by_size(sizes, sizes, (*OURS, "GFM", "FAMD"))),
        "7": Scenario("Scenario 7", "accuracy", _type_cases()),
        "8": Scenario("Scenario 8", "published", _gfm_cases()),
        "heavy": Scenario("Heavy tails", "accuracy", tails),
    }


SCENARIOS = _scenarios()
