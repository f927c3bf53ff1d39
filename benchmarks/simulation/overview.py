"""Tables across the scenarios: where another method wins, what went wrong, and how each was run."""

from collections import Counter

from ..reporting import table
from .markdown import label
from .scenarios import SCENARIOS
from .store import Result
from .summary import STATISTICS, by_case, lead, methods_in, select, share_correct

_MARGIN = 0.005


def wins(results: dict[str, Result]) -> str:
    body = []
    for key, result in results.items():
        if (scenario := SCENARIOS[key]).kind == "timing":
            continue
        for axis, level, case in by_case(result.rows):
            where = [scenario.name, label(axis, level)]
            if scenario.kind == "rank":
                ours = select(case, method="auto")
                for rule in ("ER", "GR", "ACT"):
                    if (gap := share_correct(select(case, method=rule)) - share_correct(ours)) > 0:
                        body.append([*where, rule, "share correct", f"{gap:.2f}", len(ours)])
                continue
            for rival in (method for method in methods_in(case) if method != "default"):
                for statistic in STATISTICS:
                    if (gaps := lead(case, statistic, rival, "default")).mean() > _MARGIN:
                        body.append([*where, rival, statistic, f"{gaps.mean():.3f}", len(gaps)])
    rule = f'beats the default by more than {_MARGIN} on the same draws, or finds q more often than "auto"'
    if not body:
        return f"In these runs no other method {rule}."
    header = ["Scenario", "Setting", "Method", "Measure", "Lead", "Runs"]
    return f"In each of these settings another method {rule}.\n\n{table(header, body)}"


def problems(results: dict[str, Result]) -> str:
    body = []
    for key, result in results.items():
        for method in methods_in(result.rows):
            rows = select(result.rows, method=method)
            for kind in ("error", "warning"):
                if found := Counter(message for message in rows[kind] if message):
                    commonest = found.most_common(1)[0][0].partition(". ")[0].replace("`", "")
                    count = f"{found.total()} of {len(rows)}"
                    body.append([SCENARIOS[key].name, method, kind, count, f"`{commonest}`"])
    if not body:
        return "No run failed or warned."
    return table(["Scenario", "Method", "Kind", "Runs", "Commonest message"], body)


def provenance(results: dict[str, Result]) -> str:
    scenarios: dict[tuple[str, str], list[str]] = {}
    for key, result in results.items():
        scenarios.setdefault((result.command, result.machine), []).append(key)
    body = [[", ".join(keys), f"`{command}`", machine] for (command, machine), keys in scenarios.items()]
    return table(["Scenarios", "Command", "Machine"], body)
