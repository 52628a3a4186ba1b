# Each `data` is an entry that the replacements put in the app's `env`. These aren't sent to the cluster.
apiVersion: v1
kind: ConfigMap
metadata:
  name: swirls-proxy-api-url
  annotations:
    config.kubernetes.io/local-config: "true"
data:
  name: SWIRLS_API_URL
  value: http://127.0.0.1:8693/api
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: swirls-proxy-api-key
  annotations:
    config.kubernetes.io/local-config: "true"
data:
  name: SWIRLS_API_KEY
  value: swirls-proxy
