# Written by deploy/generate.py from helm/swirls-proxy. Don't edit.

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
