# Keeps agents' pods from the rest of the cluster and from the cloud's metadata endpoint. Apply it in
# each team's namespace. It does nothing unless the cluster's network plugin enforces it.
#
# It can't tell the containers of one pod apart. The agent can reach all that its sidecar can, the
# store and Swirls included, and every port that another container of its pod listens on.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: agents
spec:
  podSelector:
    matchLabels: {app: agent}
  policyTypes: [Ingress, Egress]
  ingress:
    # Prometheus.
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
      ports: [{port: 9693}]
  egress:
    # DNS.
    - to:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: kube-system}
      ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
    # The ledger's store. For one outside the cluster, give its ipBlock.
    - to:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: valkey}
      ports: [{port: 6379}]
    # Swirls and the identity provider. A NetworkPolicy knows no host names, so this admits every
    # public HTTPS server. To narrow it, send the traffic through an egress proxy.
    - to:
        - ipBlock:
            cidr: 0.0.0.0/0
            except: [10.0.0.0/8, 100.64.0.0/10, 169.254.0.0/16, 172.16.0.0/12, 192.168.0.0/16]
      ports: [{port: 443}]
