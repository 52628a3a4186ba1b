#!/usr/bin/env python3
"""Writes the files that are derived from helm/swirls-proxy. Needs helm and PyYAML.

Run it after changing that chart's values or schema, or the library's templates.
"""

import json
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

ROOT = Path(__file__).resolve().parent.parent
CHART = ROOT / "helm/swirls-proxy"
LIBRARY = CHART / "charts/swirls-proxy-lib"
KUSTOMIZE = ROOT / "deploy/kustomize"
NOTICE = "Written by deploy/generate.py from helm/swirls-proxy. Don't edit."
END_OF_LIBRARY_VALUES = "\n# --- The library chart takes the values above this line."


def library_values() -> str:
    shared, _ = (CHART / "values.yaml").read_text().split(END_OF_LIBRARY_VALUES)
    return f"# {NOTICE}\n\n{shared}"


def library_schema() -> str:
    schema = json.loads((CHART / "values.schema.json").read_text())
    keys = ["global", "enabled", *yaml.safe_load(library_values())]
    schema["properties"] = {key: schema["properties"][key] for key in keys}
    return json.dumps({"$comment": NOTICE, **schema}) + "\n"


def variable_names(schema: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for key, child in schema["properties"].items():
        name = prefix + key.upper()
        yield from variable_names(child, f"{name}__") if "properties" in child else [name]


def settings_template() -> str:
    """A template can't read the schema."""
    config = json.loads((CHART / "values.schema.json").read_text())["properties"]["config"]
    start = ["{{/* " + NOTICE + " */}}", '{{- define "swirls-proxy.settingVariables" -}}']
    return "\n".join([*start, *variable_names(config), "{{- end }}\n"])


def example_pod(*settings: str) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        app = Path(folder, "app")
        shutil.copytree(ROOT / "helm/example-app", app, ignore=shutil.ignore_patterns("charts"))
        shutil.copytree(LIBRARY, app / "charts" / LIBRARY.name)
        command = ["helm", "template", str(app), "--kube-version=1.29.0"]
        command += [f"--set=swirlsProxy.{setting}" for setting in settings]
        return yaml.safe_load(subprocess.check_output(command))["spec"]["template"]["spec"]


def tripwire(name: str, key: str) -> dict[str, Any]:
    """`env` would beat the user's key in silence. As an unknown name, it stops the start."""
    reference = {"name": "swirls-proxy", "key": f"SWIRLS_PROXY_{key}", "optional": True}
    return {"name": f"SWIRLS_PROXY_{name}", "valueFrom": {"configMapKeyRef": reference}}


def kustomize_template() -> dict[str, Any]:
    pod = example_pod()
    (sidecar,) = pod["initContainers"]
    sidecar["image"] = "swirls-proxy"
    # The user's ConfigMap has the other settings, and `env` would beat it.
    sidecar["env"] = [
        *(entry for entry in sidecar["env"] if re.search("_(ADMIN|POLICY)__", entry["name"])),
        tripwire("MOVE_POLICY__DIR_TO_ENV", "POLICY__DIR"),
        tripwire("REMOVE_POLICY__STOP_FILE", "POLICY__STOP_FILE"),
    ]
    names = ["swirls-proxy-defaults", "swirls-proxy"]
    sidecar["envFrom"] = [{"configMapRef": {"name": name}} for name in names]
    # Some sources need no Secret.
    pod["volumes"][0]["secret"]["optional"] = True
    return {"template": {"spec": {"initContainers": [sidecar], "volumes": pod["volumes"]}}}


def require_policy_template() -> dict[str, Any]:
    volume = {"name": "swirls-proxy-platform-policy", "configMap": {"optional": False}}
    return {"template": {"spec": {"volumes": [volume]}}}


def ledger_template() -> dict[str, Any]:
    secrets = [f"ledger.{part}SecretName=swirls-proxy-ledger" for part in ("key", "password")]
    pod = example_pod("config.ledger.url=rediss://store", *secrets)
    (sidecar,) = pod["initContainers"]

    def the_ledgers(items: list[Any]) -> list[Any]:
        return [item for item in items if re.search("LEDGER__.*_FILE|-ledger-", item["name"])]

    additions = {field: the_ledgers(sidecar[field]) for field in ("env", "volumeMounts")}
    containers = [{"name": sidecar["name"], **additions}]
    spec = {"initContainers": containers, "volumes": the_ledgers(pod["volumes"])}
    return {"template": {"spec": spec}}


def patch(api_version: str, kind: str, spec: dict[str, Any]) -> str:
    body = {"apiVersion": api_version, "kind": kind, "metadata": {"name": "any"}, "spec": spec}
    return f"# {NOTICE}\n{yaml.safe_dump(body, sort_keys=False)}"


def derived_files() -> Iterator[tuple[Path, str]]:
    """Lazy, because the patches are rendered with the library's files as they are on disk."""
    yield LIBRARY / "values.yaml", library_values()
    yield LIBRARY / "values.schema.json", library_schema()
    yield LIBRARY / "templates/_settings.tpl", settings_template()
    components = {
        "component": kustomize_template(),
        "require-policy": require_policy_template(),
        "ledger": ledger_template(),
    }
    for folder, template in components.items():
        yield KUSTOMIZE / folder / "sidecar.yaml", patch("apps/v1", "Deployment", template)
        cron_job = patch("batch/v1", "CronJob", {"jobTemplate": {"spec": template}})
        yield KUSTOMIZE / folder / "sidecar-cronjob.yaml", cron_job


if __name__ == "__main__":
    for path, text in derived_files():
        path.write_text(text)
