apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - app.yaml

components:
  - ../component

# Where you pushed the image that deploy/Dockerfile builds.
images:
  - name: swirls-proxy
    newName: registry.example.com/swirls-proxy
    newTag: 0.3.0

# The sidecar's settings. A Secret named swirls-proxy appears at /var/run/secrets/swirls-proxy.
configMapGenerator:
  - name: swirls-proxy
    literals:
      - SWIRLS_PROXY_SOURCE__PATH=/var/run/secrets/swirls-proxy/token
