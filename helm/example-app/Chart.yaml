apiVersion: v2
name: example-app
description: An app whose own chart includes the swirls-proxy sidecar
type: application
version: 0.3.0
kubeVersion: ">=1.29.0-0"
dependencies:
  - name: swirls-proxy-lib
    version: 0.3.0
    repository: file://../swirls-proxy/charts/swirls-proxy-lib
    alias: swirlsProxy
