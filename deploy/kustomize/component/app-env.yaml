# What the replacements copy into the app's containers. It isn't sent to the cluster.
apiVersion: v1
kind: ConfigMap
metadata:
  name: swirls-proxy-app-env
  annotations:
    config.kubernetes.io/local-config: "true"
data:
  SWIRLS_API_URL: http://127.0.0.1:8693/api
  SWIRLS_API_KEY: swirls-proxy
