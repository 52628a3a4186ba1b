# A host and an agent in one pod. The host holds a user's JWT, and the agent only a handle.
# It needs the injector with config.users.issuers, and works with or without a shared ledger.
# The scripts stand for your code.
#
#   kubectl create secret generic user-jwt --from-file=jwt=alice.jwt
#   kubectl apply -f agent-pod.yaml
#   kubectl wait --for=condition=Ready pod/agent
#   kubectl logs agent -c agent --follow
apiVersion: v1
kind: Pod
metadata:
  name: agent
  labels:
    app: agent
    swirls-proxy/inject: "true"
  annotations:
    # A call with no handle is refused, and doesn't go as the workload.
    swirls-proxy/users-mode: required
spec:
  automountServiceAccountToken: false
  securityContext:
    runAsNonRoot: true
    runAsUser: 1000
    seccompProfile: {type: RuntimeDefault}
  containers:
    - name: host
      image: curlimages/curl:8.11.1
      command:
        - sh
        - -ec
        - |
          proxy=${SWIRLS_API_URL%/api}/.swirls-proxy
          grant=$(curl -sS --fail-with-body "$proxy/token" \
            -d grant_type=urn:ietf:params:oauth:grant-type:token-exchange \
            -d subject_token_type=urn:ietf:params:oauth:token-type:jwt -d "subject_token=$(cat /user/jwt)" \
            --data-urlencode 'allow=workflows.executeWorkflow workflowId=wf_triage' \
            --data-urlencode 'limit=1 workflows.executeWorkflow' \
            -d label=ticket-42 -d expires_in=600) || { echo "$grant" >&2; exit 1; }
          handle=$(echo "$grant" | grep -o 'spg_[A-Za-z0-9_-]*')
          echo "$handle" >/handles/ticket-42
          trap 'curl -fsS "$proxy/revoke" -d "token=$handle"; exit' TERM
          sleep infinity & wait
      volumeMounts:
        - {name: user, mountPath: /user, readOnly: true}
        - {name: handles, mountPath: /handles}
      securityContext:
        allowPrivilegeEscalation: false
        capabilities: {drop: [ALL]}

    # It shares the pod's network, so a port of the host must not give out JWTs or handles.
    - name: agent
      image: curlimages/curl:8.11.1
      command:
        - sh
        - -ec
        - |
          trap exit TERM
          until [ -s /handles/ticket-42 ]; do sleep 1; done
          curl -sS -w ' %{http_code}\n' -H "Authorization: Bearer $(cat /handles/ticket-42)" \
            --json '{"json":{"workflowId":"wf_triage"}}' "$SWIRLS_API_URL/rpc/workflows/executeWorkflow"
          sleep infinity & wait
      volumeMounts:
        - {name: handles, mountPath: /handles, readOnly: true}
      securityContext:
        allowPrivilegeEscalation: false
        capabilities: {drop: [ALL]}
  volumes:
    - name: user
      secret: {secretName: user-jwt}
    - name: handles
      emptyDir: {medium: Memory}
