"""Every manifest against the schemas of Kubernetes and of the Prometheus Operator."""

import kubernetes_validate
import pytest
from cloudcoil.models.prometheus_operator import v1 as operator

from kit import (
    EXAMPLES,
    ROOT,
    documents,
    full_sidecar_values,
    full_values,
    merged,
    production_values,
    rendered,
    run,
    template,
)


def validate(manifest, version):
    if manifest["apiVersion"] == "monitoring.coreos.com/v1":
        model = getattr(operator, manifest["kind"]).model_validate(manifest)
        # The models drop unknown fields, so a misspelt one shows as a difference.
        assert model.model_dump(mode="json", by_alias=True, exclude_none=True) == manifest
    else:
        assert kubernetes_validate.validate(manifest, version, strict=True) == version


@pytest.mark.parametrize(
    ("version", "api"), [("1.34", "v1beta1"), ("1.35", "v1beta1"), ("1.36", "v1"), ("1.37", "v1")]
)
def test_the_injector(version, api):
    values = merged(
        full_values(), {"injector": {"apiVersion": f"admissionregistration.k8s.io/{api}"}}
    )
    for manifest in rendered(template(values)):
        validate(manifest, version)


@pytest.mark.parametrize("version", ["1.29", "1.37"])
def test_the_library_and_kustomize(version, library):
    manifests = rendered(library({})) + rendered(library(full_sidecar_values()))
    for example in ("example", "guarded-example"):
        manifests += documents(run("kubectl", "kustomize", ROOT / "deploy/kustomize" / example))
    assert len(manifests) == 8
    for manifest in manifests:
        validate(manifest, version)


def test_the_examples():
    manifests = rendered(template(production_values()))
    for name in ("agent-pod", "agent-job", "network-policy"):
        manifests += documents((EXAMPLES / f"{name}.yaml").read_text())
    (scripts,) = [item["data"] for item in manifests if "job.yaml" in item.get("data", {})]
    for manifest in manifests + documents(scripts["job.yaml"]):
        validate(manifest, "1.36")


def test_a_misspelt_field_would_be_caught():
    for manifest in rendered(template(full_values())):
        field = "spec" if "spec" in manifest else "metadata"
        with pytest.raises((AssertionError, kubernetes_validate.ValidationError)):
            validate(merged(manifest, {field: {"misspelt": "yes"}}), "1.36")
