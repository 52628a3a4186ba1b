image:
  # Required. Where you pushed the image that deploy/Dockerfile builds, with no tag.
  repository: ""
  # Empty means the chart's appVersion.
  tag: ""
  # sha256:..., used in place of the tag.
  digest: ""
  pullPolicy: IfNotPresent

# Added to the pod, as in [{name: regcred}]. Each must exist in the pod's namespace.
imagePullSecrets: []

# The sidecar's. There is no CPU limit, because throttling would delay every call.
resources:
  requests:
    cpu: 10m
    memory: 32Mi
  limits:
    memory: 128Mi

# Any setting from docs/settings.md. For example:
#   source: {kind: clerk, audience: "swirls:aud:..."}
#   users: {mode: optional, issuers: ["https://clerk.example.com"]}
#   policy: {deny: ["secrets.*"]}
#   ledger: {url: "rediss://valkey.example.com:6379"}
# Without ledger.url, each pod counts policy.limits for itself, and knows only its own handles.
# audit.output is stdout unless it is set here.
# These become environment variables that anyone who can read the pod can see: no secrets here.
# A change reaches only new pods.
config:
  # What fits in the memory limit above. Raise the two together.
  max_connections: 1024

# Mounted in the sidecar alone.
credential:
  # A Secret in the pod's own namespace, mounted at /var/run/secrets/swirls-proxy.
  # Its keys depend on config.source.kind:
  #   file (the default)  token
  #   clerk               secret
  #   supabase            password, api-key, and email unless config.source.email is set
  secretName: ""
  serviceAccountToken:
    # Set it to use a projected service-account token as the JWT. Swirls itself accepts only
    # Clerk's and Supabase's JWTs, so this is for other RFC 8693 servers.
    audience: ""
    # The kubelet replaces the token at 80 % of this.
    expirationSeconds: 3600

# For config.ledger.url. Secrets in the pod's own namespace, mounted in the sidecar alone. One Secret
# may serve as both. The chart brings no store: docs/ledger.md says what it must be like.
ledger:
  # Required. Its `key` seals what is stored. Mounted at /var/run/secrets/swirls-proxy-ledger-key.
  keySecretName: ""
  # Its `password` is the store's. Mounted at /var/run/secrets/swirls-proxy-ledger-password.
  passwordSecretName: ""

caBundle:
  # A ConfigMap in the pod's namespace, with PEM certificates to trust beside the public roots.
  configMapName: ""
  key: ca.crt

# More variables for the sidecar, such as HTTPS_PROXY or OTEL_EXPORTER_OTLP_ENDPOINT.
extraEnv: []

# More volumes for the pod. Their names must start with "swirls-proxy-". They may hold a
# credential, so the injector refuses a pod in which another container mounts one.
extraVolumes: []

# More mounts for the sidecar.
extraVolumeMounts: []

readinessProbe:
  # Off, an outage of the token endpoint leaves the pod in service.
  # On, the pod is ready only while it has a token, so a wrong Secret stops a rollout.
  enabled: false

startupHook:
  # On, a postStart hook holds the app back in place of the startup probe, and the app starts a
  # second sooner. The injector does that by itself for a pod that doesn't restart, as in a Job.
  enabled: false

# Rules that change under running pods, from the ConfigMaps swirls-proxy-policy (the platform's) and
# swirls-proxy-team-policy, and the annotation swirls-proxy/stop. Every sidecar follows them.
livePolicy:
  # On, the pod needs the platform's ConfigMap to start, and keeps its rules if it is deleted.
  # The injector does that by itself in the namespaces of `policies`.
  required: false

# --- The library chart takes the values above this line. ---

# The platform's rules for each namespace, on top of config.policy. Running pods follow a change.
# A namespace may be in several entries, and a call must then pass them all. One that doesn't exist
# is skipped, and pods can't start in it until the next upgrade.
#   - namespaces: [support, billing]
#     name: agents      # optional; the file's name in logs, metrics and the audit trail
#     allow: ["workflows.get*", "workflows.executeWorkflow workflowId=wf_triage"]
#     deny: ["secrets.*"]
#     limits: ["20/1h workflows.executeWorkflow"]   # without config.ledger.url, each pod counts for itself
#     procedures: ["robots.start robotId speed"]   # optional; those that the proxy doesn't know
#     mode: enforce     # or observe
policies: []

injector:
  # Turn it off where pods use the library chart or Kustomize.
  enabled: true
  # Of MutatingAdmissionPolicy. Detected on a cluster; set it to render without one:
  # admissionregistration.k8s.io/v1 from Kubernetes 1.36, .../v1beta1 on 1.34 and 1.35.
  apiVersion: ""
  # The namespaces in which the label works. Empty means all.
  namespaceSelector: {}
  # The swirls-proxy/... annotations that pods may use; a pod with any other is refused.
  # There is also "image", for canaries. It lets a pod run anything in the sidecar's place.
  allowedOverrides: [secret, audience, containers, cpu, memory, users-mode, policy-allow, policy-deny]

# Admission policies that refuse unsafe pods, and keep the platform's ConfigMaps the platform's.
# They need Kubernetes 1.30.
guards:
  # Unset, as injector.enabled, but the ConfigMaps of `policies` are guarded in either case.
  enabled: null
  # In these namespaces every pod is checked, labelled or not: only the sidecar that these values
  # describe may mount the credential. Empty means none.
  namespaceSelector: {}
  # On, a new pod that the guards would refuse gets a warning instead, for trying them out.
  # What the injector refuses stays refused.
  warnOnly: false
  # Who may write the ConfigMap swirls-proxy-policy, besides whoever may change the guards
  # themselves: the cluster's administrators, and whoever upgrades this chart.
  platformGroups: []
  platformUsers: []
  # Images that a sidecar may have besides the chart's, such as the last version or a mirror's copy.
  images: []
  # The names of variables that a sidecar may set as it likes, as in [SWIRLS_PROXY_LOG__LEVEL].
  allowedEnv: []
  # The names of Secrets that hold a credential, besides credential.secretName and the ledger's.
  secrets: []

# For the Prometheus Operator. Scrapes every sidecar, however it got into its pod.
podMonitor:
  enabled: false
  # Whatever your Prometheus selects PodMonitors by, as in {release: prometheus}.
  labels: {}
  interval: 30s
  # The namespaces to scrape. Empty means all.
  namespaces: []

# For the Prometheus Operator.
prometheusRule:
  enabled: false
  # Whatever your Prometheus selects PrometheusRules by.
  labels: {}
  # Alerts to leave out, as in [SwirlsProxyCallsDenied].
  disabledAlerts: []
  # Where your people read docs/kubernetes-operations.md. Each alert links to its part of that page.
  runbookUrl: ""

# A ConfigMap with the Grafana dashboard.
dashboard:
  enabled: false
  # Whatever Grafana's dashboard sidecar selects ConfigMaps by.
  labels:
    grafana_dashboard: "1"
