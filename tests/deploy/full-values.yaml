# As much of the chart as can be on at once.
image:
  repository: registry.example.com:5000/team/swirls-proxy
  digest: sha256:0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef
imagePullSecrets: [{name: regcred}]
resources:
  limits: {cpu: 1, ephemeral-storage: 1Gi}
config:
  listen: localhost:7000
  admin: {listen: "[::]:7001"}
  source: {audience: api}
  exchange: {client_id: app, client_secret_file: /var/run/secrets/swirls-proxy/client-secret}
  users: {mode: optional, issuers: ["http://127.0.0.1:9"], max_cached: 1000000}
  policy: {deny: ["* /api/rpc/secrets/*"]}
  audit: {output: /audit/log}
  ledger: {url: "rediss://proxy@127.0.0.1:9/2", name: agents}
credential:
  secretName: oauth-client
  serviceAccountToken: {audience: api}
ledger: {keySecretName: ledger-key, passwordSecretName: valkey}
caBundle: {configMapName: company-ca}
extraEnv:
  - {name: NO_PROXY, value: .svc}
  - {name: NODE, valueFrom: {fieldRef: {fieldPath: spec.nodeName}}}
extraVolumes: [{name: swirls-proxy-audit, emptyDir: {}}]
extraVolumeMounts: [{name: swirls-proxy-audit, mountPath: /audit}]
readinessProbe: {enabled: true}
startupHook: {enabled: true}
policies:
  - namespaces: [agents, support]
    allow: ["workflows.get*", "workflows.executeWorkflow input.user=$subject"]
    limits: ["20/1h workflows.executeWorkflow"]
  - {namespaces: [agents], name: trial, deny: ["projects.*"], mode: observe}
guards:
  namespaceSelector: {matchExpressions: [{key: guarded, operator: Exists}]}
  platformGroups: [platform]
  platformUsers: [deployer]
  images: [mirror.example.com/swirls-proxy:0.3.0]
  allowedEnv: [SWIRLS_PROXY_LOG__LEVEL]
  secrets: [billing-agent]
injector:
  namespaceSelector: {matchLabels: {team: agents}}
  allowedOverrides: [secret, audience, containers, cpu, memory, image, users-mode, policy-allow, policy-deny]
podMonitor: {enabled: true, labels: {release: prometheus}, namespaces: [agents]}
prometheusRule: {enabled: true, disabledAlerts: [SwirlsProxyCallsDenied], runbookUrl: "https://docs.example.com/ops"}
dashboard: {enabled: true}
