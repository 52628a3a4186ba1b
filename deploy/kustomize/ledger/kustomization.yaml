# List it after ../component, to keep handles and the counts of limits in a shared store. Without it,
# each pod counts for itself. Add SWIRLS_PROXY_LEDGER__URL to your settings, and make the Secret
# swirls-proxy-ledger with `key` and `password`. Only the sidecar mounts that.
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
