# Adds the sidecar to each workload that has the label swirls-proxy/inject: "true" on the workload
# itself. It needs Kubernetes 1.29 and Kustomize 5. ../example shows what else to supply.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component

resources:
  - app-env.yaml

patches:
  - path: sidecar.yaml
    target:
      kind: Deployment|StatefulSet|DaemonSet|ReplicaSet|Job
      labelSelector: swirls-proxy/inject=true
  - path: sidecar-cronjob.yaml
    target:
      kind: CronJob
      labelSelector: swirls-proxy/inject=true

# A patch must name each container; a replacement can reach them all.
replacements:
  - source: {kind: ConfigMap, name: swirls-proxy-app-env, fieldPath: data.SWIRLS_API_URL}
    targets:
      - select: {kind: Deployment, labelSelector: swirls-proxy/inject=true}
        fieldPaths: ["spec.template.spec.containers.*.env.[name=SWIRLS_API_URL].value"]
        options: {create: true}
      - select: {kind: StatefulSet, labelSelector: swirls-proxy/inject=true}
        fieldPaths: ["spec.template.spec.containers.*.env.[name=SWIRLS_API_URL].value"]
        options: {create: true}
      - select: {kind: DaemonSet, labelSelector: swirls-proxy/inject=true}
        fieldPaths: ["spec.template.spec.containers.*.env.[name=SWIRLS_API_URL].value"]
        options: {create: true}
      - select: {kind: ReplicaSet, labelSelector: swirls-proxy/inject=true}
        fieldPaths: ["spec.template.spec.containers.*.env.[name=SWIRLS_API_URL].value"]
        options: {create: true}
      - select: {kind: Job, labelSelector: swirls-proxy/inject=true}
        fieldPaths: ["spec.template.spec.containers.*.env.[name=SWIRLS_API_URL].value"]
        options: {create: true}
      - select: {kind: CronJob, labelSelector: swirls-proxy/inject=true}
        fieldPaths: ["spec.jobTemplate.spec.template.spec.containers.*.env.[name=SWIRLS_API_URL].value"]
        options: {create: true}
  - source: {kind: ConfigMap, name: swirls-proxy-app-env, fieldPath: data.SWIRLS_API_KEY}
    targets:
      - select: {kind: Deployment, labelSelector: swirls-proxy/inject=true}
        fieldPaths: ["spec.template.spec.containers.*.env.[name=SWIRLS_API_KEY].value"]
        options: {create: true}
      - select: {kind: StatefulSet, labelSelector: swirls-proxy/inject=true}
        fieldPaths: ["spec.template.spec.containers.*.env.[name=SWIRLS_API_KEY].value"]
        options: {create: true}
      - select: {kind: DaemonSet, labelSelector: swirls-proxy/inject=true}
        fieldPaths: ["spec.template.spec.containers.*.env.[name=SWIRLS_API_KEY].value"]
        options: {create: true}
      - select: {kind: ReplicaSet, labelSelector: swirls-proxy/inject=true}
        fieldPaths: ["spec.template.spec.containers.*.env.[name=SWIRLS_API_KEY].value"]
        options: {create: true}
      - select: {kind: Job, labelSelector: swirls-proxy/inject=true}
        fieldPaths: ["spec.template.spec.containers.*.env.[name=SWIRLS_API_KEY].value"]
        options: {create: true}
      - select: {kind: CronJob, labelSelector: swirls-proxy/inject=true}
        fieldPaths: ["spec.jobTemplate.spec.template.spec.containers.*.env.[name=SWIRLS_API_KEY].value"]
        options: {create: true}
