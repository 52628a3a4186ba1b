apiVersion: v2
name: swirls-proxy-lib
description: Templates that put the Swirls credential sidecar into an app's own chart
type: library
version: 0.3.0
appVersion: 0.3.0
keywords: [swirls, sidecar, token-exchange]
