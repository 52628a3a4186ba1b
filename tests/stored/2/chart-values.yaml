# As `helm get values --all` gives them for 0.2.0, and as --reuse-values takes them.
image: {repository: registry.example.com/swirls-proxy, tag: stable, digest: "", pullPolicy: IfNotPresent}
imagePullSecrets: []
resources:
  requests: {cpu: 10m, memory: 32Mi}
  limits: {memory: 128Mi}
config:
  max_connections: 1024
  users: {mode: optional, issuers: ["https://clerk.example.com"]}
  policy: {deny: [], limits: ["20/1h workflows.executeWorkflow"]}
credential:
  secretName: swirls-proxy
  serviceAccountToken: {audience: "", expirationSeconds: 3600}
caBundle: {configMapName: "", key: ca.crt}
extraEnv: [{name: SWIRLS_PROXY_AUDIT__OUTPUT, value: /audit/log}]
extraVolumes: [{name: swirls-proxy-audit, emptyDir: {}}]
extraVolumeMounts: [{name: swirls-proxy-audit, mountPath: /audit}]
readinessProbe: {enabled: false}
startupHook: {enabled: false}
livePolicy: {enabled: true, required: true}
policies:
  - {namespaces: [support], allow: ["workflows.get*"], deny: ["* * $subject=eve"]}
  - {namespaces: [support], name: next, mode: observe, limits: ["5/1m * *"]}
injector:
  enabled: true
  apiVersion: admissionregistration.k8s.io/v1
  namespaceSelector: {}
  allowedOverrides: [secret, audience, containers, cpu, memory, users-mode, policy-allow, policy-deny]
guards:
  enabled: null
  namespaceSelector: {matchLabels: {agents: "true"}}
  warnOnly: false
  platformGroups: [platform]
  platformUsers: []
  images: []
  allowedEnv: [TZ]
  secrets: []
podMonitor: {enabled: false, labels: {}, interval: 30s, namespaces: []}
prometheusRule: {enabled: false, labels: {}, disabledAlerts: [], runbookUrl: ""}
dashboard: {enabled: true, labels: {grafana_dashboard: "1"}}
