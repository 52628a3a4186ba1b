"""The alerts and the dashboard, against promtool and a real Prometheus that scrapes the proxy."""

import json
import re
import socket
import time
from contextlib import ExitStack
from urllib.parse import urlencode, urlsplit

import pytest
import yaml

from kit import ROOT, eventually, run
from local import (
    api_url,
    call,
    fetch,
    free_address,
    jwt,
    ledger_env,
    local_env,
    proxy,
    sandbox_at,
    serving,
)

ALERTS = ROOT / "deploy/monitoring/alerts.yaml"
RULES = yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"]
CASES = ROOT / "tests/deploy/alert-cases.yaml"
DASHBOARD = json.loads((ROOT / "deploy/monitoring/dashboard.json").read_text())
QUERIES = {
    f"{panel['title']} {target['refId']}": target["expr"]
    for panel in DASHBOARD["panels"]
    for target in panel.get("targets", [])
}
SELECTOR = r'(?:swirls_proxy|process)_\w+(?:\{(?:"[^"]*"|[^"}])*\})?'
GRAFANA = {"$namespace": ".*", "$pod": ".*", "$__rate_interval": "2m", "$__range": "1h"}


def test_alert_cases():
    run("promtool", "test", "rules", CASES)


def test_every_alert_has_a_case_in_which_it_fires_and_a_runbook():
    runbooks = (ROOT / "docs/kubernetes-operations.md").read_text()
    for rule in RULES:
        assert f'alertname="{rule["alert"]}"' in CASES.read_text()
        assert f"\n### {rule['alert']}\n" in runbooks
        link = f"docs/kubernetes-operations.md#{rule['alert'].lower()}"
        assert rule["annotations"]["runbook_url"] == link


@pytest.fixture(scope="module")
def prometheus(sandbox, store_url, tmp_path_factory):
    """Scrapes proxies in several states. Gives a function that asks its API."""
    folder = tmp_path_factory.mktemp("prometheus")
    (folder / "jwt").write_text(jwt(sandbox, "workload"))
    workload = {"SOURCE__PATH": folder / "jwt"}
    (folder / "stop").write_text("a drill")
    (folder / "rules").mkdir()
    (folder / "rules/team.yaml").write_text("deny: [secrets.*]")
    issuers = {"USERS__ISSUERS": "*"}
    counted = {**workload, "POLICY__LIMITS": "100/1h * *"}
    pods = {
        "shared": {**counted, **ledger_env(folder, store_url)},
        "no-store": {**counted, **ledger_env(folder, f"redis://{free_address()}")},
        "busy": {**workload, "USERS__MODE": "optional", **issuers},
        "denied": {**workload, "POLICY__DENY": "* /api/rpc/projects/*"},
        "limited": {**workload, "POLICY__LIMITS": "1/1h * *"},
        "observed": {**workload, "POLICY__DENY": "projects.*", "POLICY__MODE": "observe"},
        "stopped": {**workload, "POLICY__STOP_FILE": folder / "stop"},
        "broken": {**workload, "POLICY__DIR": folder / "rules"},
        "early": {**workload, "POLICY__DENY": "projects.*"},
        "web-7d9f8-aaaaa": {**workload, "POLICY__DENY": "secrets.*"},
        "web-7d9f8-bbbbb": {**workload, "POLICY__DENY": "idp.*"},
        "full-disk": {**workload, "AUDIT__OUTPUT": "/dev/full", "MAX_CONNECTIONS": "1024"},
        "crowded": {**workload, "MAX_CONNECTIONS": "1"},
        "no-jwt": {"SOURCE__PATH": folder / "missing"},
        "no-upstream": {**workload, "UPSTREAM__URL": f"http://{free_address()}"},
        "users-only": {"USERS__MODE": "required", **issuers},
        "no-exchange": {
            "USERS__MODE": "required",
            **issuers,
            "EXCHANGE__TOKEN_URL": f"{sandbox}/nothing",
        },
    }
    envs = {name: local_env(sandbox, **settings) for name, settings in pods.items()}
    # Short-lived tokens, so that the pause begins, and the last token ends, within the test.
    brief = free_address()
    envs["idle"] = local_env(
        f"http://{brief}", SOURCE__URL=f"http://{brief}/idp/token", EXCHANGE__IDLE_AFTER="1s"
    )
    targets = [
        {"targets": [env["SWIRLS_PROXY_ADMIN__LISTEN"]], "labels": {"namespace": "a", "pod": name}}
        for name, env in envs.items()
    ]
    job = {"job_name": "swirls-proxy", "scrape_interval": "500ms", "static_configs": targets}
    (folder / "config.yaml").write_text(json.dumps({"scrape_configs": [job]}))
    address = free_address()

    def ask(path, **parameters):
        status, body = fetch(f"http://{address}/api/v1/{path}?{urlencode(parameters)}")
        assert status == 200, body
        return json.loads(body)["data"]

    with ExitStack() as stack:
        stack.enter_context(sandbox_at(brief, "--token-lifetime=2s"))
        for env in envs.values():
            stack.enter_context(proxy(env))
        (folder / "rules/team.yaml").write_text("deny: [secrets]")
        # Its only denial comes before the first scrape.
        assert call(api_url(envs["early"]))[0] == 403
        command = [
            "prometheus",
            f"--config.file={folder}/config.yaml",
            f"--storage.tsdb.path={folder}/data",
            f"--web.listen-address={address}",
            "--log.level=warn",
        ]
        stack.enter_context(serving(command, f"http://{address}/-/ready"))
        eventually("scrapes", lambda: len(ask("query", query="up == 1")["result"]) == len(envs))
        # Enough refusals to fill the room for their lines.
        for _ in range(600):
            assert call(api_url(envs["full-disk"]), path="/" + "a" * 2000)[0] == 503
        crowded = urlsplit(api_url(envs["crowded"]))
        with socket.create_connection((crowded.hostname, crowded.port)):
            assert call(crowded.geturl())[0] == 200
        for turn in range(6):
            user = jwt(sandbox, f"user-{turn}")
            for name in (
                "busy",
                "denied",
                "limited",
                "observed",
                "full-disk",
                "no-jwt",
                "no-upstream",
                "shared",
                "no-store",
            ):
                call(api_url(envs[name]))
            for name in ("busy", "users-only"):
                assert call(api_url(envs[name]), bearer=user)[0] == 200
            assert call(api_url(envs["no-exchange"]), bearer=user)[0] == 503
            time.sleep(0.5)
        paused = 'swirls_proxy_idle{pod="idle"} == 1'
        eventually("the idle pause", lambda: ask("query", query=paused)["result"])
        yield ask


def as_grafana_would(text):
    for name, value in GRAFANA.items():
        text = text.replace(name, value)
    return text


@pytest.mark.parametrize("title", QUERIES)
def test_dashboard_query_has_data(prometheus, title):
    series = prometheus("query", query=as_grafana_would(QUERIES[title]))["result"]
    assert series
    assert all(one["value"][1] != "NaN" for one in series)


def test_dashboard_variables_have_values(prometheus):
    _, *variables = DASHBOARD["templating"]["list"]
    found = {}
    for variable in variables:
        selector, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
        found[label] = prometheus(
            f"label/{label}/values", **{"match[]": as_grafana_would(selector)}
        )
    assert found["namespace"] == ["a"]
    assert "busy" in found["pod"]


def test_every_series_that_an_alert_selects_exists(prometheus):
    selectors = set(re.findall(SELECTOR, ALERTS.read_text()))
    # Only a pod has these folders. tests/cluster tries the alert on real ones.
    selectors.remove('swirls_proxy_policy_info{layer=~"/etc/swirls-proxy-policy/.*"}')
    assert len(selectors) > 10
    assert [one for one in selectors if not prometheus("query", query=one)["result"]] == []


def test_each_alert_picks_out_the_proxies_with_its_fault_and_no_other(prometheus):
    matched = {
        (rule["alert"], series["metric"].get("pod") or series["metric"]["layer"])
        for rule in RULES
        for series in prometheus("query", query=rule["expr"])["result"]
    }
    assert matched == {
        ("SwirlsProxyHasNoToken", "no-jwt"),
        ("SwirlsProxyUpstreamFailing", "no-upstream"),
        ("SwirlsProxyUserExchangesFailing", "no-exchange"),
        ("SwirlsProxyCallsDenied", "denied"),
        ("SwirlsProxyCallsDenied", "early"),
        ("SwirlsProxyAuditFailing", "full-disk"),
        ("SwirlsProxyAuditLinesLost", "full-disk"),
        ("SwirlsProxyLedgerFailing", "no-store"),
        ("SwirlsProxyCallerHeldToShare", "crowded"),
        ("SwirlsProxyPolicyBroken", "broken"),
        ("SwirlsProxyPolicyStale", "policy"),
    }


def test_the_dashboard_lists_every_pod_with_its_version_and_digests(prometheus):
    series = prometheus("query", query=as_grafana_would(QUERIES["Rules in force A"]))["result"]
    rows = {one["metric"]["pod"]: one["metric"] for one in series}
    assert len(rows) == len(prometheus("query", query="up")["result"])
    assert all(row["version"] for row in rows.values())
    assert rows["denied"]["digest"] != rows["early"]["digest"]
    assert "digest" not in rows["busy"]
