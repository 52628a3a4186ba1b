"""One release and three teams: the platform's policies, a team's own, and ones that are broken."""

import json
import re
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from kit import CHART, HELMS, ROOT, attempt, eventually, example_chart, merged, named, refusal, run
from kube import (
    DENIED,
    NOWHERE,
    PROMPTLY,
    SECRETS,
    WORKFLOW,
    Namespace,
    config_map,
    helm_install,
    install,
    library_pod,
    namespace,
    pod,
    release,
    selecting,
)

pytestmark = pytest.mark.injector

PLATFORMS, TEAMS = "swirls-proxy-policy", "swirls-proxy-team-policy"
NOT_YOURS = "is the platform's"
RULES = {
    "support": {"allow": ["projects.list*", "workflows.executeWorkflow workflowId=wf_triage"]},
    "billing": {"deny": ["secrets.*"], "limits": ["1/1h workflows.executeWorkflow"]},
    "research": {"deny": ["secrets.*"], "mode": "observe"},
}


@pytest.fixture(scope="module")
def fleet(sandbox):
    with ExitStack() as stack:
        home = stack.enter_context(namespace())
        spaces = {team: stack.enter_context(namespace()) for team in RULES}

        def values(**changes):
            rules = RULES | changes
            policies = [{"namespaces": [spaces[team].name], **rules[team]} for team in rules]
            own = {
                "policies": policies,
                "injector": {"namespaceSelector": selecting(home, *spaces.values())},
                "guards": {"platformGroups": ["platform"], "platformUsers": ["deployer"]},
            }
            return merged(sandbox.values, own)

        stack.enter_context(release(home, values()))
        apps = {}
        for team, space in spaces.items():
            space.secret("swirls-proxy", token=sandbox.jwt(team))
            apps[team] = space.start(pod())
        assert [app.first_call() for app in apps.values()] == list(RULES)
        yield SimpleNamespace(home=home, values=values, **apps)


@pytest.fixture(scope="module")
def lead(fleet):
    return fleet.billing.namespace.as_admin("lead")


def test_three_teams_get_different_policies_from_one_release(fleet):
    def tries(app):
        workflows = [app.call(path=WORKFLOW, workflowId=name) for name in ("wf_triage", "wf_other")]
        return [app.call(path=SECRETS), *workflows]

    assert tries(fleet.support) == [DENIED, "ok", DENIED]
    assert tries(fleet.billing) == [DENIED, "ok", "LIMIT_REACHED"]
    assert tries(fleet.research) == ["ok", "ok", "ok"]
    assert "\nswirls_proxy_policy_observed_total 1\n" in fleet.research.admin_page("/metrics")


def test_an_upgrade_tightens_one_team_with_no_restart(fleet):
    app, others = fleet.research, fleet.support.policy()
    assert app.call(path=SECRETS) == "ok"
    install(fleet.home, fleet.values(research={"deny": ["secrets.*"]}))
    app.namespace.refresh()
    app.comes_to(DENIED, path=SECRETS)
    assert (app.call(), app.restarts()) == ("research", 0)
    assert fleet.support.policy() == others
    (layer,) = app.policy()["layers"]
    assert layer["digest"] in app.attempt("swirls-proxy", "status", name="swirls-proxy").stdout
    assert layer["digest"] in app.namespace.get("configmap", PLATFORMS)["data"]["policy.yaml"]

    run("helm", "rollback", fleet.home.name, "--namespace", fleet.home.name)
    app.namespace.refresh()
    app.comes_to("ok", path=SECRETS)


def test_a_team_narrows_its_policy_and_widens_nothing(fleet, lead):
    app = fleet.billing
    app.call(path=WORKFLOW)
    files = {
        "narrow.yaml": "deny: [projects.*]",
        "policy.yaml": "{allow: ['* *', secrets.*], limits: [100/1h workflows.executeWorkflow]}",
        "observe.toml": 'mode = "observe"\nlimits = ["1/1h workflows.executeWorkflow"]',
    }
    lead.config_map(TEAMS, files)
    lead.refresh()
    app.comes_to(DENIED)
    assert len(app.policy()["layers"]) == 4
    assert [app.call(path=SECRETS), app.call(path=WORKFLOW)] == [DENIED, "LIMIT_REACHED"]

    lead.kubectl("delete", "configmap", TEAMS)
    lead.refresh()
    app.comes_to("billing")
    assert app.restarts() == 0


def test_no_pod_of_a_teams_goes_without_the_platforms_policy(fleet, lead, sandbox):
    own = [
        {"name": "swirls-proxy-platform-policy", "configMap": {"name": "empty", "optional": True}}
    ]
    app = lead.start(pod("wider", {"policy-allow": "* *, secrets.*"}, volumes=own))
    assert [app.first_call(), app.call(path=SECRETS)] == ["billing", DENIED]
    volume = named(lead.get("pod", "wider")["spec"]["volumes"])["swirls-proxy-platform-policy"]
    assert (volume["configMap"]["name"], volume["configMap"]["optional"]) == (PLATFORMS, False)
    lead.kubectl("delete", "pod/wider", "--wait=false")

    assert "is not allowed" in refusal(lead.submit(pod("b", {"policy-mode": "observe"})))
    with example_chart() as chart:
        unlabelled = library_pod(chart, sandbox.values, "b")
    assert "Set livePolicy.required=true" in refusal(lead.submit(unlabelled))


def test_only_the_platform_writes_its_config_map(fleet, lead):
    space = fleet.billing.namespace
    edit = ["patch", "configmap", PLATFORMS, "-p", '{"data": {"policy.yaml": "mode: observe"}}']
    assert NOT_YOURS in refusal(lead.attempt(*edit))
    assert NOT_YOURS in refusal(lead.attempt("delete", "configmap", PLATFORMS))
    collection = f"/api/v1/namespaces/{space.name}/configmaps"
    assert NOT_YOURS in refusal(lead.attempt("delete", "--raw", collection))
    assert "secrets.*" in space.get("configmap", PLATFORMS)["data"]["policy.yaml"]
    # Or it would stand in the way of the upgrade that lists this namespace.
    assert NOT_YOURS in refusal(fleet.home.as_admin("early").submit(config_map(PLATFORMS, {})))

    for member in (space.as_admin("deployer"), space.as_admin("someone", "platform")):
        member.kubectl(*edit, "--dry-run=server")


def test_an_installer_who_is_named_nowhere_can_upgrade_and_uninstall():
    with namespace() as space:
        space.as_admin("pipeline")
        role = f"{space.name}-installer"
        rule = {"apiGroups": ["admissionregistration.k8s.io"], "resources": ["*"]}
        rule["verbs"] = ["get", "create", "patch", "delete"]
        header = {"apiVersion": "rbac.authorization.k8s.io/v1", "kind": "ClusterRole"}
        space.apply({**header, "metadata": {"name": role}, "rules": [rule]})
        space.kubectl(
            "create", "clusterrolebinding", role, "--clusterrole", role, "--user=pipeline"
        )
        flags = ["--namespace", space.name, "--kube-as-user=pipeline"]

        def deploy(rule):
            own = {
                "policies": [{"namespaces": [space.name], "deny": [rule]}],
                "injector": {"namespaceSelector": selecting(space)},
            }
            command = ["helm3", "upgrade", "--install", space.name, CHART, *flags, "-f", "-"]
            run(*command, stdin=json.dumps(merged(NOWHERE, own)))

        try:
            deploy("secrets.*")
            delete = ["delete", "configmap", PLATFORMS, "--dry-run=server"]
            lead = space.as_admin("lead")
            eventually("the guard", lambda: NOT_YOURS in lead.attempt(*delete).stderr)
            deploy("idp.*")
            assert "idp.*" in space.get("configmap", PLATFORMS)["data"]["policy.yaml"]
        finally:
            removal = attempt("helm3", "uninstall", space.name, *flags)
            space.kubectl("delete", "clusterrole,clusterrolebinding", role)
        assert removal.returncode == 0, removal.stderr


def firing(apps, folder):
    """The alerts that would fire if these pods' metrics stayed as they are for six minutes."""
    series = []
    for app in apps:
        target = f'job="swirls-proxy",namespace="{app.namespace.name}",pod="{app.name}"'
        found = re.findall(r"(?m)^(swirls_\w+)(?:\{(.*)\})? (\S+)$", app.admin_page("/metrics"))
        series += [
            {"series": f"{name}{{{target},{labels}}}", "values": f"{value}x6"}
            for name, labels, value in found
        ]
    query = 'count by (alertname) (ALERTS{alertstate="firing",alertname=~"SwirlsProxyPolicy.*"})'
    test = {"input_series": series, "promql_expr_test": [{"expr": query, "eval_time": "6m"}]}
    rules = [str(ROOT / "deploy/monitoring/alerts.yaml")]
    case = {"rule_files": rules, "tests": [{"interval": "1m", **test}]}
    (folder / "case.yaml").write_text(json.dumps(case))
    # It expects none, so its complaint lists those that fire.
    result = attempt("promtool", "test", "rules", folder / "case.yaml")
    alerts = set(re.findall(r'alertname="(\w+)"', result.stdout + result.stderr))
    assert bool(alerts) == bool(result.returncode), result.stderr
    return alerts


def test_a_broken_policy_is_caught_by_helm_or_leaves_the_last_good_rules(fleet, tmp_path):
    app, home = fleet.support, fleet.home
    upgrade = ["helm", "upgrade", home.name, CHART, "--namespace", home.name, "-f", "-"]
    test = ["helm", "test", home.name, "--namespace", home.name, "--logs"]
    typo = fleet.values(support={"allow": ["executeWorkflow workflowId=wf_triage"]})
    assert "policies[0].allow has" in refusal(attempt(*upgrade, stdin=json.dumps(typo)))
    assert "swirls-proxy 0." in run(*test)
    good = app.policy()["layers"]
    assert firing([app], tmp_path) == set()

    install(home, fleet.values(support={"allow": ["* *", "* * $subject=$subject"]}))
    result = attempt(*test)
    assert result.returncode != 0
    assert "policies-0.yaml" in result.stdout
    app.namespace.refresh()
    (error,) = eventually("the file to break", lambda: app.policy()["broken"], PROMPTLY)
    assert "platform/policy.yaml" in error
    assert app.policy()["layers"] == good
    assert [app.call(), app.call(path=SECRETS), app.restarts()] == ["support", DENIED, 0]
    assert firing([app], tmp_path) == {"SwirlsProxyPolicyBroken"}

    run("helm", "rollback", home.name, "--namespace", home.name)
    app.namespace.refresh()
    eventually("the file to mend", lambda: not app.policy()["broken"], PROMPTLY)


def test_a_pod_keeps_deleted_rules_fires_the_alert_and_can_be_stopped(fleet, tmp_path):
    app, space = fleet.support, fleet.support.namespace
    space.kubectl("delete", "configmap", PLATFORMS)
    space.kubectl("annotate", "pod/app", "swirls-proxy/stop=a drill")
    app.comes_to(DENIED)
    space.kubectl("annotate", "pod/app", "swirls-proxy/stop-")
    app.comes_to("support")
    assert app.call(path=SECRETS) == DENIED

    other = fleet.research.namespace
    assert firing([app, fleet.research], tmp_path) == set()
    # As if the two were in one namespace, where they should agree.
    beside = SimpleNamespace(namespace=other, name="stale", admin_page=app.admin_page)
    assert firing([beside, fleet.research], tmp_path) == {"SwirlsProxyPolicyStale"}


@pytest.mark.parametrize("helm", HELMS)
def test_a_namespace_that_is_gone_holds_up_no_other(helm):
    with namespace() as home, namespace() as kept, namespace() as gone, namespace() as going:

        def values(rule):
            policies = [{"namespaces": [gone.name, going.name, kept.name], "deny": [rule]}]
            own = {"policies": policies, "injector": {"namespaceSelector": selecting(home)}}
            return merged(NOWHERE, own)

        def hold(*finalizers):
            patch = json.dumps({"metadata": {"finalizers": finalizers}})
            going.kubectl("patch", "sa/default", "--type=merge", "-p", patch)

        with release(home, values("secrets.*"), helm):
            hold("example.com/hold")
            try:
                going.kubectl("delete", "namespace", going.name, "--wait=false")
                gone.kubectl("delete", "namespace", gone.name)
                notes = helm_install(home, home.name, CHART, values("* *"), helm)
            finally:
                hold()
            assert f"skipped: {', '.join(sorted([gone.name, going.name]))}." in notes
            assert "* *" in kept.get("configmap", PLATFORMS)["data"]["policy.yaml"]


def test_a_namespace_can_still_be_deleted():
    with namespace() as home, namespace() as doomed:
        policies = [{"namespaces": [doomed.name], "deny": ["secrets.*"]}]
        with release(home, merged(NOWHERE, {"policies": policies})):
            # This cluster's controllers may be administrators. Most clusters' are not.
            account = "--as=system:serviceaccount:kube-system:namespace-controller"
            controller = Namespace(doomed.name, (account,))

            def empty():
                return controller.attempt("delete", "configmap", PLATFORMS, "--dry-run=server")

            def hold(*finalizers):
                patch = json.dumps({"metadata": {"finalizers": finalizers}})
                doomed.kubectl("patch", "configmap", PLATFORMS, "--type=merge", "-p", patch)

            eventually("the guard", lambda: NOT_YOURS in empty().stderr)
            hold("example.com/hold")
            doomed.kubectl("delete", "namespace", doomed.name, "--wait=false")
            eventually("the guard to give way", lambda: not empty().returncode, PROMPTLY)
            hold()
            doomed.kubectl("wait", "namespace", doomed.name, "--for=delete", "--timeout=90s")
