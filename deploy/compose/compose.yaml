# From this folder, with the workload's JWT in a file that user 65532 can read:
#   SWIRLS_JWT_DIR=/folder/that/holds/token docker compose up --build
# Rules go in files in ./policy, and a reason in ./stop/reason stops every call. Both apply at once.
# Handles and the counts of limits are in Valkey, and outlive a restart. `down --volumes` ends them.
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
      SWIRLS_PROXY_LEDGER__URL: redis://valkey:6379
      SWIRLS_PROXY_LEDGER__KEY_FILE: /run/ledger-key/key
      SWIRLS_PROXY_LEDGER__PASSWORD_FILE: /run/ledger-password/password
      # The store has no TLS, and only this file's network reaches it.
      SWIRLS_PROXY_ALLOW_INSECURE: "true"
    volumes:
      # The folder, since a mount of the file would miss a rotation that replaces it.
      - type: bind
        source: ${SWIRLS_JWT_DIR:?set it to a folder with the JWT in a file named token}
        target: /run/swirls-proxy
        read_only: true
      - ./policy:/etc/swirls-proxy-policy:ro
      - ./stop:/etc/swirls-proxy-stop:ro
      - ledger-key:/run/ledger-key:ro
      - ledger-password:/run/ledger-password:ro
    depends_on:
      valkey:
        condition: service_healthy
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

  # Makes the ledger's key and the store's password at the first start.
  ledger-secrets:
    image: valkey/valkey:9.1
    network_mode: none
    entrypoint: [sh, -ec]
    command:
      - |
        for file in /run/ledger-key/key /run/ledger-password/password; do
          [ -s "$$file" ] || head -c 33 /dev/urandom | base64 >"$$file"
        done
    volumes:
      - ledger-key:/run/ledger-key
      - ledger-password:/run/ledger-password
    read_only: true
    cap_drop: [ALL]

  valkey:
    image: valkey/valkey:9.1
    user: valkey
    depends_on:
      ledger-secrets:
        condition: service_completed_successfully
    entrypoint: [sh, -ec]
    command:
      - |
        password=$$(cat /run/ledger-password/password)
        exec valkey-server - <<EOF
        port 6379
        requirepass $$password
        dir /data
        appendonly yes
        appendfsync always
        maxmemory 256mb
        maxmemory-policy noeviction
        EOF
    volumes:
      - ledger-password:/run/ledger-password:ro
      - ledger-data:/data
    healthcheck:
      test: [CMD-SHELL, "REDISCLI_AUTH=$$(cat /run/ledger-password/password) valkey-cli -p 6379 ping | grep PONG"]
      interval: 2s
      start_period: 1m
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped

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

volumes:
  ledger-key:
  ledger-password:
  ledger-data:
