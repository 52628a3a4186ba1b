# List it after ../component, for a namespace that has a policy from the platform. A pod then needs
# the ConfigMap swirls-proxy-policy, and keeps its rules if that is deleted.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component

patches:
  - path: sidecar.yaml
    target:
      kind: Deployment|StatefulSet|DaemonSet|ReplicaSet|Job
      labelSelector: swirls-proxy/inject=true
  - path: sidecar-cronjob.yaml
    target:
      kind: CronJob
      labelSelector: swirls-proxy/inject=true
