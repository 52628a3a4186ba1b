"""The chart refuses only rules that the binary does, and `helm test` refuses the rest."""

import json
from pathlib import Path

import pytest

from kit import HELMS, attempt, example_chart, refusal, rendered, template
from local import helm_test

RULES = [
    "* *",
    "get /",
    "MCP /mcp",
    "WS /chat/web/*/stream/",
    "POST\t/api/rpc/workflows/*",
    "DELETE\u00a0/a/.b/é/%41",
    "secrets.*",
    "'secrets.listSecrets'",
    "“ * /api/rpc/secrets/* ”",
    "workflows.executeWorkflow workflowId=wf_a|wf_* input.user=$subject input.amount<=100",
    '* /a größe.@x/y:z>=-.5e+3 t="a b, \\"c\\" | \\u00e9\\\\"|""|日本',
    "workflows.executeWorkflow input.to[]=*@example.com input.items[].sku=a|b",
    "POST /a [].id=1",
]
SUMS = [
    "500/1d sum(input.amount) workflows.executeWorkflow workflowId=wf_refund",
    "0.5/1h\tsum(items[].price)\tPOST /a",
]
RATES = ["1/1ms", "10_000_000/31d", "+20/h", "5/1.5Hours", "3/1h30m"]
PLAINLY_WRONG = ["secrets", "/api/*", "POTS /a", "GET a.b", "* /a?b", "* /{a}", "* /(a|b)/*"]
FOR_THE_BINARY = [
    {"deny": ["secret.*"]},
    {"deny": ["* /api/rpc/secrets"]},
    {"deny": ["* /api/../x"]},
    {"deny": ["* /chat/:id"]},
    {"deny": ["* * workflowid=wf_x"]},
    {"allow": ["workflows.executeWorkflow amount<=100"]},
    {"allow": ["workflows.executeWorkflow workflowId = wf_a"]},
    {"limits": ["0/1h * *"]},
    {"limits": ["5/1h sum(amount) workflows.executeWorkflow"]},
    {"allow": ["workflows.executeWorkflow input.to[0]=a"]},
    {"allow": ["workflows.getExecution id=$execution"]},
]
PLACES = {
    "config": lambda layer: {"config": {"policy": layer}},
    "policies": lambda layer: {"policies": [{"namespaces": ["a"], **layer}]},
}


@pytest.mark.parametrize("place", PLACES)
def test_good_rules_pass_the_render_and_helm_test(place, sandbox, tmp_path):
    counted = zip(RATES, ["* *", *RULES[3:7]], strict=True)
    layer = {
        "allow": RULES,
        "deny": ["robots.start speed>=9"],
        "limits": [*(f"{rate} {rule}" for rate, rule in counted), *SUMS],
        "procedures": ["robots.start robotId speed"],
    }
    assert rendered(template(PLACES[place](layer), helm="helm3"))
    result = helm_test(PLACES[place](layer), sandbox, tmp_path)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("helm", HELMS)
@pytest.mark.parametrize("rule", PLAINLY_WRONG)
def test_a_plain_slip_fails_the_render(rule, helm):
    reason = refusal(template(PLACES["config"]({"deny": [rule]}), helm=helm))
    assert f'config.policy.deny has "{rule}", which is not a rule. Write a procedure' in reason


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("layer", FOR_THE_BINARY, ids=str)
def test_any_other_fails_helm_test(place, layer, sandbox, tmp_path):
    result = helm_test(PLACES[place](layer), sandbox, tmp_path)
    assert result.returncode == 2
    assert {"config": "SWIRLS_PROXY_POLICY__", "policies": "policies-0.yaml"}[
        place
    ] in result.stderr


@pytest.mark.parametrize("helm", HELMS)
def test_an_apps_chart_can_have_the_same_test(helm, sandbox, tmp_path):
    with example_chart() as chart:
        include = '{{ include "swirls-proxy.testPod" .Subcharts.swirlsProxy }}'
        Path(chart, "templates/test.yaml").write_text(include)

        def render(values):
            command = [helm, "template", "app", chart, "--kube-version=1.29.0", "-f", "-"]
            return attempt(*command, stdin=json.dumps({"swirlsProxy": values}))

        for rule, status in [("secrets.*", 0), ("secret.*", 2)]:
            values = PLACES["config"]({"narrow": {"deny": [rule]}})
            result = helm_test(values, sandbox, tmp_path / str(status), render)
            assert result.returncode == status, result.stderr
