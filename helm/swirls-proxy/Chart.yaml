apiVersion: v2
name: swirls-proxy
description: Adds the Swirls credential sidecar to every pod that asks for it with a label
type: application
version: 0.3.0
appVersion: 0.3.0
keywords: [swirls, sidecar, token-exchange]
dependencies:
  # Kept unpacked in charts/, so that a checkout installs with no dependency step.
  - name: swirls-proxy-lib
    version: 0.3.0
