# Stands for your manifests. Only the first label has to do with the proxy.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: reporter
  labels:
    swirls-proxy/inject: "true"
spec:
  selector:
    matchLabels: {app: reporter}
  template:
    metadata:
      labels: {app: reporter}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: app
          image: curlimages/curl:8.11.1
          command:
            - sh
            - -c
            - |
              curl -sS -w ' %{http_code}\n' --json '{"json":{}}' "$SWIRLS_API_URL/rpc/projects/listProjects"
              trap exit TERM
              sleep infinity & wait
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
