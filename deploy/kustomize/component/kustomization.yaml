# Adds the sidecar to each workload that has the label swirls-proxy/inject: "true" on the workload
# itself. It needs Kubernetes 1.29 and Kustomize 5. ../example shows what else to supply.
# A kustomization's own `labels` and `patches` run after its components, so add the label in a base.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component

resources:
  - app-env.yaml

# Your ConfigMap swirls-proxy wins over these.
configMapGenerator:
  - name: swirls-proxy-defaults
    literals:
      - SWIRLS_PROXY_AUDIT__OUTPUT=stdout
      # What fits in the sidecar's memory limit. Raise the two together.
      - SWIRLS_PROXY_MAX_CONNECTIONS=1024

patches:
  - path: sidecar.yaml
    target:
      kind: Deployment|StatefulSet|DaemonSet|ReplicaSet|Job
      labelSelector: swirls-proxy/inject=true
  - path: sidecar-cronjob.yaml
    target:
      kind: CronJob
      labelSelector: swirls-proxy/inject=true

# A patch must name each container; a replacement can reach them all. It takes the place of the
# whole entry, since a `value` may not stand beside the app's `valueFrom`.
replacements:
  - source: {kind: ConfigMap, name: swirls-proxy-api-url, fieldPath: data}
    targets:
      - select: {kind: Deployment, labelSelector: swirls-proxy/inject=true}
        fieldPaths: ["spec.template.spec.containers.*.env.[name=SWIRLS_API_URL]"]
        options: {create: true}
      - select: {kind: StatefulSet, labelSelector: swirls-proxy/inject=true}
        fieldPaths: ["spec.template.spec.containers.*.env.[name=SWIRLS_API_URL]"]
        options: {create: true}
      - select: {kind: DaemonSet, labelSelector: swirls-proxy/inject=true}
        fieldPaths: ["spec.template.spec.containers.*.env.[name=SWIRLS_API_URL]"]
        options: {create: true}
      - select: {kind: ReplicaSet, labelSelector: swirls-proxy/inject=true}
        fieldPaths: ["spec.template.spec.containers.*.env.[name=SWIRLS_API_URL]"]
        options: {create: true}
      - select: {kind: Job, labelSelector: swirls-proxy/inject=true}
        fieldPaths: ["spec.template.spec.containers.*.env.[name=SWIRLS_API_URL]"]
        options: {create: true}
      - select: {kind: CronJob, labelSelector: swirls-proxy/inject=true}
        fieldPaths: ["spec.jobTemplate.spec.template.spec.containers.*.env.[name=SWIRLS_API_URL]"]
        options: {create: true}
  - source: {kind: ConfigMap, name: swirls-proxy-api-key, fieldPath: data}
    targets:
      - select: {kind: Deployment, labelSelector: swirls-proxy/inject=true}
        fieldPaths: ["spec.template.spec.containers.*.env.[name=SWIRLS_API_KEY]"]
        options: {create: true}
      - select: {kind: StatefulSet, labelSelector: swirls-proxy/inject=true}
        fieldPaths: ["spec.template.spec.containers.*.env.[name=SWIRLS_API_KEY]"]
        options: {create: true}
      - select: {kind: DaemonSet, labelSelector: swirls-proxy/inject=true}
        fieldPaths: ["spec.template.spec.containers.*.env.[name=SWIRLS_API_KEY]"]
        options: {create: true}
      - select: {kind: ReplicaSet, labelSelector: swirls-proxy/inject=true}
        fieldPaths: ["spec.template.spec.containers.*.env.[name=SWIRLS_API_KEY]"]
        options: {create: true}
      - select: {kind: Job, labelSelector: swirls-proxy/inject=true}
        fieldPaths: ["spec.template.spec.containers.*.env.[name=SWIRLS_API_KEY]"]
        options: {create: true}
      - select: {kind: CronJob, labelSelector: swirls-proxy/inject=true}
        fieldPaths: ["spec.jobTemplate.spec.template.spec.containers.*.env.[name=SWIRLS_API_KEY]"]
        options: {create: true}
