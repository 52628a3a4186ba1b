%YAML 1.1
---
# Unquoted numbers, nulls, anchors, tags, block text, flow maps and dotted keys.
listen: 0
Max-Connections: 37.0
drain_delay: ~
drain_timeout:
admin: {listen: "127.0.0.1:0"}
upstream.url: https://127.0.0.1:7001/API
upstream.replay: Off
exchange:
    issuer: >-
        https://127.0.0.1:7002
    token_url: null
    subject_token_type: urn:ietf:params:oauth:token-type:id_token
    audience: 1.10
    scope: read
        write
    resource: !!str https://api.example.com/
    client_id: 007
    client_secret_file: client-secret   # beside this file
source:
  kind: FILE
  path: |
    workload.jwt
  audience: swirls:aud:test
users:
  mode: OPTIONAL
  issuers: [https://idp.test, https://second.test]
  max_cached: "2"
  max_concurrent_exchanges: 1
policy:
  allow:
  - POST /api/rpc/workflows/*
  - POST /api/rpc/agents/*
  # - "* *"
  - GET /chat/web/*/stream
  - &mcp '* /mcp/*'
  deny: |
    * /api/rpc/workflows/getExecution
    DELETE /mcp/*
  narrow:
    allow: ["* /api/rpc/workflows/*", "* /api/rpc/secrets/*", "* /chat/*", *mcp]
  narrow.deny: "* /mcp/admin"
guard: {allowed_hosts: proxy.test, required_header: X-FROM-APP}
tls:
  ca-file: ca.pem
audit:
  output: audit.log
  subject_claim: profile.email
log:
  level: DEBUG
  format: JSON
...
