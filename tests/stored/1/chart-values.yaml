# As `helm get values --all` gives them for 0.1.0, and as --reuse-values takes them.
image:
  repository: registry.example.com/swirls-proxy
  tag: ""
  digest: sha256:0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef
  pullPolicy: Always
imagePullSecrets: [{name: regcred}]
resources:
  requests: {cpu: 0.1, memory: 64Mi}
  limits: {memory: 512Mi}
config:
  max_connections: 4096
  drain_timeout: 1m 30s
  source: {kind: clerk, audience: "swirls:aud:example"}
  # Helm reads these two as false.
  users: {mode: off}
  audit: {output: off}
  policy: {deny: ["* /api/rpc/secrets/*"]}
credential:
  secretName: clerk
  serviceAccountToken: {audience: "", expirationSeconds: 3600}
caBundle: {configMapName: company-ca, key: ca.crt}
extraEnv: [{name: NO_PROXY, value: .svc}]
extraVolumes: []
extraVolumeMounts: []
readinessProbe: {enabled: true}
injector:
  enabled: true
  apiVersion: admissionregistration.k8s.io/v1beta1
  namespaceSelector: {matchLabels: {team: agents}}
  allowedOverrides: [secret, policy-deny]
podMonitor: {enabled: true, labels: {release: prometheus}, interval: 30s, namespaces: []}
prometheusRule: {enabled: true, labels: {}, disabledAlerts: [SwirlsProxyCallsDenied]}
dashboard: {enabled: false, labels: {grafana_dashboard: "1"}}
