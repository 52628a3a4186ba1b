# Admission can't see into a ConfigMap, so the settings move to `env`. These are the chart's with its
# minimal values. If the platform's differ, the refusal names the variable and its value.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: any
spec:
  template:
    spec:
      initContainers:
        - name: swirls-proxy
          envFrom: null
          env:
            - {name: SWIRLS_PROXY_AUDIT__OUTPUT, value: stdout}
            - {name: SWIRLS_PROXY_MAX_CONNECTIONS, value: "1024"}
            - {name: SWIRLS_PROXY_SOURCE__KIND, value: file}
            - {name: SWIRLS_PROXY_SOURCE__PATH, value: /var/run/secrets/swirls-proxy/token}
