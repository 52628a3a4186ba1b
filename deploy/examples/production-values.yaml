# Values for helm/swirls-proxy, for agents that act for users. Replace each example.com, the digest,
# and the names of namespaces and groups. docs/kubernetes.md has the steps.
image:
  repository: registry.example.com/swirls-proxy
  # A tag can be moved, and the guards compare only the text.
  digest: sha256:0000000000000000000000000000000000000000000000000000000000000000

config:
  users:
    # A call needs a handle or a user's JWT, so no pod holds a credential for Swirls. For workloads
    # with an identity of their own, write optional, and add a source and credential.secretName.
    mode: required
    issuers: ["https://clerk.example.com"]
  policy:
    deny: ["secrets.*"]
  # A call is refused unless its line can be written.
  audit: {output: stdout, required: true}
  ledger:
    # swirls is the store's user, as in docs/ledger.md. Leave it out if the store has only a password.
    url: rediss://swirls@valkey.example.com:6379

# If a private CA signed the store's certificate. It is a ConfigMap with ca.crt, in each app's namespace.
# caBundle: {configMapName: swirls-proxy-ca}

# In each app's namespace.
ledger:
  keySecretName: swirls-proxy-ledger
  passwordSecretName: swirls-proxy-ledger

# Make these namespaces before you install.
policies:
  - namespaces: [support]
    allow: ["workflows.get*", "workflows.executeWorkflow"]
    limits: ["100/1h workflows.executeWorkflow"]

# Label each team's namespace with agents=true, and don't let the team change that.
injector:
  namespaceSelector: {matchLabels: {agents: "true"}}
guards:
  namespaceSelector: {matchLabels: {agents: "true"}}
  platformGroups: [platform]

# These two need the Prometheus Operator, which ignores them unless they have the labels that it
# selects by, such as {release: prometheus}.
podMonitor: {enabled: true, labels: {}}
prometheusRule: {enabled: true, labels: {}}
dashboard: {enabled: true}
