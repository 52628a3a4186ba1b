"""Values that would stop every new pod fail the render; their near misses start the real binary."""

import json
import subprocess

import pytest

from kit import USERS_ONLY, env_of, pod_spec, refusal, rendered, template
from local import BINARY, as_the_kubelet_would, free_address, local_env, proxy


def config(setting, value):
    for key in reversed(["config", *setting.split(".")]):
        value = {key: value}
    return value


def resources(name, request, limit):
    return {"resources": {"requests": {name: request}, "limits": {name: limit}}}


def audit(output, volume=None, **mount):
    name = "swirls-proxy-audit"
    return {
        **config("audit.output", output),
        "extraVolumes": [{"name": name, **(volume or {"emptyDir": {}})}],
        "extraVolumeMounts": [{"name": name, "mountPath": "/audit", **mount}],
    }


def variable(name, value):
    return {"extraEnv": [{"name": f"SWIRLS_PROXY_{name}", "value": value}]}


def insecure_by_variable(value):
    return config("upstream.url", "http://api.test") | variable("ALLOW_INSECURE", value)


def ledger(url, password="ledger"):
    secrets = {"keySecretName": "ledger", "passwordSecretName": password}
    return config("ledger.url", url) | {"ledger": secrets}


LISTS = ["policy.dir", "users.issuers"]
TEXTS = ["policy.stop_file", "guard.required_header", "audit.output", "exchange.scope"]
BLANKS = ["POLICY__ALLOW", "POLICY__DENY", "POLICY__LIMITS", "USERS__ISSUERS", "AUDIT__OUTPUT"]
PLAIN = "would send a credential over plain HTTP"
NO_VOLUME = "config.audit.output names a file on no writable volume"
CLERK = {"kind": "clerk", "audience": "a"}
REFUSED = [
    (config("listen", "0.0.0.0:8693"), "set config.allow_remote=true"),
    (config("listen", "[::]:8693"), "set config.allow_remote=true"),
    (config("listen", "localhost:9693"), "both have port 9693"),
    (config("admin.listen", "0.0.0.0:8693"), "both have port 8693"),
    (config("admin.listen", "off"), "the sidecar's probes need that port"),
    (config("admin.listen", False), "the sidecar's probes need that port"),
    (config("listen", "localhost:70000"), "above 65535"),
    (config("upstream.url", "https://api.test/v1"), "no path or query. Write https://api.test."),
    (config("upstream.url", "https://api.test?a=b"), "config.upstream.url must be an origin"),
    (config("upstream.url", "https://a:b@api.test"), "may not hold a user name"),
    (config("upstream.url", "http://api.test"), f"config.upstream.url {PLAIN}"),
    (config("exchange.issuer", "http://localhost.test"), f"config.exchange.issuer {PLAIN}"),
    (config("exchange.token_url", "http://auth.test/t"), f"config.exchange.token_url {PLAIN}"),
    (config("source", {**CLERK, "url": "http://idp.test"}), f"config.source.url {PLAIN}"),
    (config("source", {**CLERK, "url": "https://idp.test/v1"}), "source.url must be an origin"),
    (insecure_by_variable("false"), PLAIN),
    (config("policy.allow", ["* /a", "secrets"]), 'config.policy.allow has "secrets"'),
    (
        config("policy.allow", []),
        "is empty, so it would restrict nothing. Remove it, or write config.policy.allow: [",
    ),
    *((config(name, []), f"config.{name} is empty") for name in LISTS),
    *((config(name, [" "]), f"config.{name} is empty") for name in [*LISTS, "policy.deny"]),
    *((config(name, text), f"config.{name} is empty") for name in TEXTS for text in ("", " ")),
    *((variable(name, ""), f"{name} in extraEnv is empty") for name in BLANKS),
    (variable("POLICY__ALLOW", "[ ]"), "POLICY__ALLOW in extraEnv is empty"),
    (variable("POLICY_DENY", "secrets.*"), "Write SWIRLS_PROXY_POLICY__DENY."),
    (variable("TLS__CA_FIEL_FILE", "/ca"), "which is no setting"),
    (config("users.mode", "optional"), "Write config.users.issuers: ["),
    (config("users.mode", "required"), "Write config.users.issuers: ["),
    ({"livePolicy": {"enabled": False}}, "or write livePolicy.enabled: true"),
    (resources("memory", "24Mi", "24Mi"), "Write resources.limits.memory: 128Mi"),
    (config("max_connections", 4096), "Write resources.limits.memory: 512Mi"),
    (config("max_connections", None), "too little for 4096 connections"),
    (config("policy.limits", ["20 * *"]), "which is not a limit"),
    (config("policy.dir", ["/rules"]), "names /rules, which is on no volume"),
    (config("policy.stop_file", "/stop"), "would take the place of the annotation"),
    (config("upstream.keep_warm", "always"), "config.upstream.keep_warm is not a duration"),
    (config("grants.default_life", 0), "config.grants.default_life must be longer than zero"),
    (config("drain_timeout", "1fortnight"), "config.drain_timeout is not a duration"),
    (config("drain_timeout", "never"), "config.drain_timeout is not a duration"),
    (config("drain_delay", "52w 2d"), "up to a year"),
    (config("exchange.timeout", 0), "config.exchange.timeout must be longer than zero"),
    (config("upstream.response_timeout", "0s"), "must be longer than zero"),
    (config("exchange", {"scope": "a", "form": {"scope": "b"}}), "exchange.scope is set too"),
    (config("exchange.form.grant_type", "a"), "form can't hold grant_type"),
    (config("guard.required_header", "a b"), "must be a header's name"),
    (config("ledger.url", "rediss://a.test"), "Write ledger.keySecretName: "),
    (variable("LEDGER__URL", "rediss://a.test"), "Write ledger.keySecretName: "),
    (variable("LEDGER__URL", ""), "LEDGER__URL in extraEnv is empty"),
    ({"ledger": {"keySecretName": "ledger"}}, "Write config.ledger.url: "),
    (config("ledger.name", "team"), "Write config.ledger.url: "),
    (ledger("rediss://:secret@a.test"), "write ledger.passwordSecretName: "),
    (ledger("rediss://user:se/cret@a.test"), "write ledger.passwordSecretName: "),
    (ledger("rediss://user@a.test", password=""), "names a user, who needs a password"),
    (ledger("redis://a.test:6379"), "Use rediss://"),
    (ledger("redis://localhost@a.test"), "Use rediss://"),
    (config("audit.output", "/var/log/audit"), NO_VOLUME),
    (audit("/auditing/log"), NO_VOLUME),
    (audit("/audit/log", readOnly=True), NO_VOLUME),
    (audit("/audit/log", {"configMap": {"name": "a"}}), NO_VOLUME),
    ({"resources": {"requests": {"memory": "256Mi"}}}, "is above resources.limits.memory (128Mi)"),
    (resources("memory", "1Gi", "1G"), "resources.requests.memory (1Gi) is above"),
    (resources("cpu", 1, "500m"), "resources.requests.cpu (1) is above"),
    ({"image": {"repository": "registry.test:5000/proxy:1.0"}}, "Put a tag in image.tag"),
    ({"image": {"repository": "proxy:1"}}, "Put a tag in image.tag"),
]
ACCEPTED = [
    {"config": {"listen": "0.0.0.0:8693", "allow_remote": True}},
    {"config": {"upstream": {"url": "http://api.test"}, "allow_insecure": True}},
    insecure_by_variable("true"),
    config("listen", "[::1]:8693"),
    ledger("rediss://user@a.test:6379/2"),
    ledger("rediss://a.test", password=""),
    ledger("redis://user@localhost:6379"),
    ledger("redis://a.test") | variable("ALLOW_INSECURE", "true"),
    config("ledger", {"url": "rediss://a.test", "key_file": "/on/a/volume"}),
    config("policy", {"deny": [], "limits": []}),
    config("users.mode", "optional") | variable("USERS__ISSUERS", "https://idp.test"),
    variable("SOURCE__HEADERS__X_KEY", "a"),
    config("max_connections", 100) | resources("memory", "32Mi", "71Mi"),
    config("source", {"kind": "supabase", "url": "https://idp.test/auth/v1"}),
    config("source.url", "http://idp.test/mint?for=app"),
    audit("/audit/log", mountPath="/audit/"),
    audit("/audit", subPath="log"),
    resources("memory", "1G", "1Gi"),
    resources("memory", 134217728, "128Mi"),
    resources("memory", "1Gi", None),
    resources("cpu", "500m", 0.5),
]


@pytest.mark.parametrize(("values", "reason"), REFUSED)
def test_both_charts_refuse_it_in_a_sentence(library, values, reason):
    assert reason in refusal(library(values, "helm3"))
    assert reason in refusal(template(values))


def test_the_library_checks_the_narrow_rules_too(library):
    assert "policy.narrow.deny has" in refusal(library(config("policy.narrow.deny", ["/a"])))
    assert "policy.narrow.allow is empty" in refusal(library(config("policy.narrow.allow", [])))


@pytest.mark.parametrize("values", ACCEPTED)
def test_both_charts_take_a_near_miss(library, values):
    assert rendered(library(values, "helm3"))
    assert rendered(template(values))


def test_the_binary_starts_with_the_unusual_spellings_that_the_chart_takes(
    library, sandbox, tmp_path
):
    settings = {
        "listen": free_address(),
        "admin": {"listen": free_address()},
        "drain_delay": 0,
        "drain_timeout": "1hour 2 mins 3secs 4ms",
        "upstream": {
            "url": f"{sandbox}/api/",
            "response_timeout": "never",
            "idle_timeout": 0.5,
            "protocol": "http1",
            "keep_warm": "0s",
        },
        "grants": {"default_life": "1y", "max": 1000000},
        "exchange": {"issuer": sandbox, "idle_after": "52w1d", "timeout": "5M 0.5s"},
        "users": {**USERS_ONLY, "verify": False},
        "policy": {
            "allow": ["* *", "get /", "POST /api/rpc/a.b/*/", '* /a c=$subject|"$(d), e"'],
            "limits": ["1_000/h * /a c<=1e3"],
            "mode": "observe",
        },
        "guard": {"required_header": "X-From_App.1"},
        "audit": {"output": "stdout", "arguments": ["input.user"]},
    }
    (sidecar,) = pod_spec(*rendered(library({"config": settings})))["initContainers"]
    with proxy(as_the_kubelet_would(sidecar, tmp_path)) as process:
        assert process.poll() is None


def test_extra_fields_reach_the_binary_as_one_map(library, sandbox, tmp_path):
    form = {"requested_token_type": "urn:a", "resource": ["b", "c"]}
    settings = {
        "listen": free_address(),
        "admin": {"listen": free_address()},
        "upstream": {"url": sandbox},
        "exchange": {"issuer": sandbox, "form": form},
        "users": USERS_ONLY,
    }
    (sidecar,) = pod_spec(*rendered(library({"config": settings})))["initContainers"]
    assert json.loads(env_of(sidecar)["SWIRLS_PROXY_EXCHANGE__FORM"]) == form
    with proxy(as_the_kubelet_would(sidecar, tmp_path)) as process:
        assert process.poll() is None


def test_connections_are_capped_to_fit_the_memory_limit_unless_raised(library):
    def cap(values):
        (sidecar,) = pod_spec(*rendered(library(values)))["initContainers"]
        return env_of(sidecar)["SWIRLS_PROXY_MAX_CONNECTIONS"]

    assert cap({}) == "1024"
    assert cap(config("max_connections", 4096) | resources("memory", "32Mi", "512Mi")) == "4096"


def test_an_empty_list_of_recorded_fields_is_passed_on(library):
    (sidecar,) = pod_spec(*rendered(library(config("audit.results", []))))["initContainers"]
    assert env_of(sidecar)["SWIRLS_PROXY_AUDIT__RESULTS"] == "[]"


def test_the_startup_hook_waits_until_the_proxy_listens(library, sandbox):
    (sidecar,) = pod_spec(*rendered(library({"startupHook": {"enabled": True}})))["initContainers"]
    _, *arguments = sidecar["lifecycle"]["postStart"]["exec"]["command"]
    env = local_env(sandbox, USERS__MODE="required", USERS__ISSUERS="*")
    with subprocess.Popen([BINARY, *arguments], env=env) as hook:
        with pytest.raises(subprocess.TimeoutExpired):
            hook.wait(0.5)
        with proxy(env):
            assert hook.wait(30) == 0
    no_port = {"SWIRLS_PROXY_ADMIN__LISTEN": "off"}
    assert subprocess.run([BINARY, *arguments], env=no_port, timeout=30).returncode == 2
