# The app: any image with sh and curl.
image: curlimages/curl:8.11.1
command:
  - sh
  - -c
  - |
    trap exit TERM
    while true; do
      curl -sS -w ' %{http_code}\n' --json '{"json":{}}' "$SWIRLS_API_URL/rpc/projects/listProjects"
      sleep 60 & wait
    done

# The sidecar. The library's values.yaml lists all that can go here.
swirlsProxy:
  image:
    repository: registry.example.com/swirls-proxy
  credential:
    secretName: swirls-proxy
