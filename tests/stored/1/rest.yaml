# The keys that config.toml leaves out, but for those of the providers' sources.
allow_remote: true
allow_insecure: "yes"
drain_delay: 2
drain_timeout: 1s 1000ms
upstream:
  connect_timeout: 2S
  response_timeout: none
  idle_timeout: 0.2
exchange:
  token_url: https://127.0.0.1:7002/oauth2/token
  timeout: "2"
  idle_after: off
source:
  url: http://127.0.0.1:7003/mint
  method: post
  headers: {Metadata: true}
  body: {role: agent, ttl: 300}
  json_field: data.token
users:
  mode: false
guard:
audit:
  output: no
log:
  level: warning
