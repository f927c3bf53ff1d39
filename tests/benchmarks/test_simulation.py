import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import overgfm_sc as og
from benchmarks.simulation import accuracy, cli, methods, peers, store, timing
from benchmarks.simulation.estimate import Estimate
from benchmarks.simulation.measure import measure
from benchmarks.simulation.published import PRINTED
from benchmarks.simulation.rank_rules import (
    adjusted_correlation_threshold,
    corrected_eigenvalue,
    eigenvalue_ratio,
    growth_ratio,
)
from benchmarks.simulation.scenarios import SCENARIOS
from benchmarks.simulation.targets import targets

RULES = [eigenvalue_ratio, growth_ratio, adjusted_correlation_threshold]


def with_eigenvalues(eigenvalues, n=100):
    noise = np.random.default_rng(0).standard_normal((n, len(eigenvalues)))
    return np.linalg.qr(noise - noise.mean(axis=0))[0] * np.sqrt((n - 1) * np.array(eigenvalues))


def factor_data(n, p, q):
    rng = np.random.default_rng(0)
    return rng.standard_normal((n, q)) @ rng.standard_normal((q, p)) + 2 * rng.standard_normal((n, p))


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(("n", "p", "q"), [(300, 100, 1), (200, 200, 4), (100, 300, 7)])
def test_rules_find_clear_factors_whatever_the_means(rule, n, p, q):
    assert rule(factor_data(n, p, q) + 100 * np.arange(p), 15) == q


@pytest.mark.parametrize("rule", RULES)
def test_rules_stay_within_q_max(rule):
    assert 1 <= rule(factor_data(200, 200, 7), 3) <= 3


def test_a_dominant_factor_misleads_er_but_not_gr():
    # ER: 10, 2, 5, 1. V = 135, 35, 25, 20, 19, 18, so GR: 4.01, 1.51, 4.35, 0.95.
    x = with_eigenvalues([100, 10, 5] + [1] * 20)
    assert (eigenvalue_ratio(x, 4), growth_ratio(x, 4)) == (1, 3)


def test_act_correction_by_hand():
    # m = (1/(2-4) + 1/(1-4) + 1/(3.5-4)) / 2 = -17/12, and with an aspect of 1/5, -17/60 - 1/5 = -29/60.
    assert corrected_eigenvalue(np.array([4.0, 2.0, 1.0]), 1, n=11) == pytest.approx(60 / 29)


def test_act_correction_undoes_the_bias_of_a_spike():
    # At p = n a spike of 4 shows as 4 + 4/3, above a Marchenko-Pastur bulk.
    noise = np.random.default_rng(0).standard_normal((500, 500))
    bulk = np.linalg.svd(noise, compute_uv=False) ** 2 / 500
    assert corrected_eigenvalue(np.r_[16 / 3, bulk], 1, n=501) == pytest.approx(4, abs=0.1)


def test_act_finds_nothing_in_noise():
    assert adjusted_correlation_threshold(factor_data(300, 100, 0), 15) == 0


def test_act_ignores_scales_and_constant_features():
    x = factor_data(200, 100, 4) * np.r_[1e4, 0, np.ones(98)]
    assert (adjusted_correlation_threshold(x, 15), eigenvalue_ratio(x, 15)) == (4, 1)


def shrunk(scenario):
    """Tiny data, and only the cases that the targets and the figures' layouts need."""
    keep = {"rank": scenario.cases[3:7], "published": scenario.cases[5::4], "timing": scenario.cases[::5]}
    cases = keep.get(scenario.kind, scenario.cases[-1:])
    return replace(scenario, cases=[replace(c, setting=replace(c.setting, n=60, p=48)) for c in cases])


def test_smoke_run_writes_what_the_docs_include_and_merges(tmp_path, monkeypatch):
    monkeypatch.setattr(cli, "SCENARIOS", {key: shrunk(scenario) for key, scenario in SCENARIOS.items()})
    monkeypatch.setattr(cli, "DOCS", docs := tmp_path / "docs")
    out = tmp_path / "out"
    common = ["--peer-repeats", "0", "--jobs", "1", "--out", str(out)]
    cli.main([*common, "--repeats", "2", "--only", "8"])
    assert "Checks are left out" in (out / "targets.md").read_text(encoding="utf-8")
    assert not docs.exists()
    cli.main([*common, "--repeats", "1", "--publish", "--only", *(SCENARIOS.keys() - {"8"})])

    page = (Path(__file__).parents[2] / "docs" / "paper.md").read_text(encoding="utf-8")
    assert {path.name for path in docs.iterdir()} == set(re.findall(r"results/simulation/(\w+\.\w+)", page))
    text = {path.stem: path.read_text(encoding="utf-8") for path in docs.glob("*.md")}
    assert "Runs for each setting: 2." in text["scenario_8"]
    assert "Runs for each setting: 1." in text["scenario_1"]
    assert "FAMD was skipped" in text["scenario_1"]
    assert "finite draws" in text["scenario_heavy"]
    assert "left out" not in text["targets"]
    assert str(tmp_path) not in "".join(text.values())

    results = store.load(out)
    for key in ("1", "2", "3", "5", "6", "7", "8"):
        ours = results[key].rows.query("method in ['default', 'paper']")
        assert ours[["Tr_H", "Tr_Gamma"]].stack().between(0, 1).sum() == 2 * len(ours) > 0
    assert results["4"].rows["q"].notna().all()


def test_shared_settings_are_fitted_once(monkeypatch):
    fitted = []
    monkeypatch.setattr(accuracy, "measure", lambda method, *_: fitted.append(method) or {"method": method})
    frames = accuracy.run_accuracy({key: SCENARIOS[key] for key in "13"}, 1, 0, 1)
    assert fitted.count("default") == 6
    assert sum((rows["method"] == "default").sum() for rows in frames.values()) == 7


def test_overflowing_draws_are_replaced():
    setting = SCENARIOS["heavy"].cases[-1].setting
    seeds = accuracy.finite_seeds(setting, 3)
    assert len(seeds) == 3 <= seeds[-1]
    for seed in set(range(seeds[-1])) - set(seeds):
        with pytest.raises(og.InputError):
            setting.draw(seed)


def test_nan_counts_as_a_failure(monkeypatch):
    monkeypatch.setitem(methods.ESTIMATORS, "LFM", lambda *_: Estimate(*np.full((3, 1), np.nan)))
    row = measure("LFM", og.datasets.simulate(20, 12), 6)
    assert "NaN" in row["error"]
    assert "Tr_H" not in row


def test_a_missing_peer_is_named(monkeypatch):
    monkeypatch.setitem(peers.MODULES, "absent", "no_such_package")
    assert "no_such_package cannot be imported" in peers.why_skipped("absent")


def test_a_slow_peer_leaves_the_timing(monkeypatch):
    monkeypatch.setattr(timing, "why_skipped", lambda _: "")
    monkeypatch.setattr(timing, "measure", lambda method, *_: {"method": method, "seconds": 9})
    counts = timing.run_timing(shrunk(SCENARIOS["6"]), 2, 2, time_limit=5)["method"].value_counts()
    assert (counts["FAMD"], counts["default"]) == (2, 4)


@pytest.mark.parametrize(("gap", "error", "missed"), [(0.009, "", 0), (0.011, "", 2), (0, "FitError", 4)])
def test_targets_judge_gaps_and_failures(gap, error, missed):
    rows = [
        (axis, level, method, seed, printed.overgfm[0] - gap, gamma, error if method == "paper" else "")
        for (axis, level), printed in PRINTED.items()
        for method, gamma in {"paper": printed.overgfm[1], "default": 0.9 if error else 0.93}.items()
        for seed in range(20)
    ]
    columns = ["axis", "level", "method", "seed", "Tr_H", "Tr_Gamma", "error"]
    text = targets({"8": pd.DataFrame(rows, columns=columns)})
    assert text.count("missed") == missed
    assert "fewer than" not in text
