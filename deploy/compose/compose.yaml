# From this folder, with the workload's JWT in a file that user 65532 can read:
#   SWIRLS_JWT_DIR=/folder/that/holds/token docker compose up --build
# Rules go in files in ./policy, and a reason in ./stop/reason stops every call. Both apply at once.
services:
  swirls-proxy:
    build:
      context: ../..
      dockerfile: deploy/Dockerfile
    environment:
      SWIRLS_PROXY_SOURCE__PATH: /run/swirls-proxy/token
      SWIRLS_PROXY_POLICY__DIR: /etc/swirls-proxy-policy
      SWIRLS_PROXY_POLICY__STOP_FILE: /etc/swirls-proxy-stop/reason
      SWIRLS_PROXY_AUDIT__OUTPUT: stdout
      # What fits in mem_limit. Raise the two together.
      SWIRLS_PROXY_MAX_CONNECTIONS: "1024"
    volumes:
      # The folder, since a mount of the file would miss a rotation that replaces it.
      - type: bind
        source: ${SWIRLS_JWT_DIR:?set it to a folder with the JWT in a file named token}
        target: /run/swirls-proxy
        read_only: true
      - ./policy:/etc/swirls-proxy-policy:ro
      - ./stop:/etc/swirls-proxy-stop:ro
    healthcheck:
      test: [CMD, swirls-proxy, probe, startup]
      interval: 5s
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    mem_limit: 128m
    restart: unless-stopped
    # Longer than the proxy's drain_timeout.
    stop_grace_period: 30s

  # Stands for your app. It shares the proxy's network, so publish its ports on swirls-proxy.
  app:
    image: curlimages/curl:8.11.1
    network_mode: service:swirls-proxy
    depends_on:
      swirls-proxy:
        condition: service_healthy
        restart: true
    environment:
      SWIRLS_API_URL: http://127.0.0.1:8693/api
      SWIRLS_API_KEY: swirls-proxy
    entrypoint: [sh, -c]
    command:
      - curl -sS --json '{"json":{}}' "$$SWIRLS_API_URL/rpc/projects/listProjects"
