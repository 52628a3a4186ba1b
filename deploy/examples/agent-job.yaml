# A host of three replicas that starts each agent as a Job, with a sidecar of its own and only a handle.
# It needs the injector with config.users.issuers and the shared ledger, as in production-values.yaml.
# The scripts stand for your code. Any replica can run either one.
#
#   kubectl apply -f agent-job.yaml
#   kubectl rollout status deployment/host
#   kubectl exec -i deployment/host -c host -- sh /host/start-task ticket-43 <alice.jwt
#   kubectl logs job/agent-ticket-43 -c agent
#   kubectl exec -i deployment/host -c host -- sh /host/end-task ticket-43 <alice.jwt
apiVersion: v1
kind: ConfigMap
metadata:
  name: host
data:
  start-task: |
    set -eu
    task=$1
    case $task in *[!a-z0-9-]*) echo "Name the task with a-z, 0-9 and dashes." >&2; exit 2 ;; esac

    proxy=${SWIRLS_API_URL%/api}/.swirls-proxy
    request() { # A refusal's body says why.
      reply=$(curl -sS --fail-with-body "$@") || { echo "$reply" >&2; return 1; }
      echo "$reply"
    }

    # For a task that outlasts the grant, keep the handle in your database and extend it.
    grant=$(request "$proxy/token" \
      -d grant_type=urn:ietf:params:oauth:grant-type:token-exchange \
      -d subject_token_type=urn:ietf:params:oauth:token-type:jwt -d "subject_token=$(cat)" \
      --data-urlencode 'allow=workflows.executeWorkflow workflowId=wf_triage' \
      --data-urlencode 'allow=workflows.getExecution id=$execution' \
      --data-urlencode 'limit=3 workflows.executeWorkflow' \
      -d "label=$task" -d expires_in=600)
    handle=$(echo "$grant" | grep -o 'spg_[A-Za-z0-9_-]*')
    # A task that fails to start leaves no grant.
    trap '[ $? = 0 ] || request "$proxy/revoke" -d "token=$handle" >/dev/null' EXIT

    account=/var/run/secrets/kubernetes.io/serviceaccount
    create() { # API KIND, with the manifest as input
      request --cacert $account/ca.crt -H "Authorization: Bearer $(cat $account/token)" \
        -H 'Content-Type: application/yaml' -H 'Accept: application/yaml' --data-binary @- \
        "https://kubernetes.default.svc/$1/namespaces/$(cat $account/namespace)/$2"
    }
    job=$(sed "s/TASK/$task/" /host/job.yaml | create apis/batch/v1 jobs)
    uid=$(echo "$job" | sed -n 's/^  uid: //p')

    # In a Secret, since many may read a Job. It is deleted with its Job.
    create api/v1 secrets >/dev/null <<EOF
    apiVersion: v1
    kind: Secret
    metadata:
      name: agent-$task
      ownerReferences: [{apiVersion: batch/v1, kind: Job, name: agent-$task, uid: $uid}]
    stringData: {handle: $handle}
    EOF

  # The user's JWT and the label find the grant, so this replica needn't know the handle.
  end-task: |
    curl -sS --fail-with-body "${SWIRLS_API_URL%/api}/.swirls-proxy/revoke" -d "token=$(cat)" --data-urlencode "label=$1"

  job.yaml: |
    apiVersion: batch/v1
    kind: Job
    metadata:
      name: agent-TASK
    spec:
      backoffLimit: 0
      ttlSecondsAfterFinished: 3600
      template:
        metadata:
          labels:
            app: agent
            swirls-proxy/inject: "true"
          annotations:
            # A call with no handle is refused, and doesn't go as the workload.
            swirls-proxy/users-mode: required
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          securityContext:
            runAsNonRoot: true
            runAsUser: 1000
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: agent
              image: curlimages/curl:8.11.1
              env:
                - name: SWIRLS_API_KEY
                  valueFrom:
                    secretKeyRef: {name: agent-TASK, key: handle}
              # It starts a run, and reads it each second until its grant ends, through a stop or an outage.
              command:
                - sh
                - -c
                - |
                  trap exit TERM
                  call() {
                    reply=$(curl -sS -w ' %{http_code}' -H "Authorization: Bearer $SWIRLS_API_KEY" \
                      --json "{\"json\":$2}" "$SWIRLS_API_URL/rpc/workflows/$1")
                    echo "$reply"
                  }
                  call executeWorkflow '{"workflowId":"wf_triage"}'
                  run=$(echo "$reply" | sed -n 's/.*"executionId":"\([^"]*\).*/\1/p')
                  [ -n "$run" ] || exit 1
                  until echo "$reply" | grep -q GRANT_ENDED; do sleep 1; call getExecution "{\"id\":\"$run\"}"; done
              securityContext:
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: host
---
# No right to read Secrets, which would give the host the ledger's key. A Job could mount that, so the
# namespace must be in guards.namespaceSelector.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: host
rules:
  - {apiGroups: [batch], resources: [jobs], verbs: [create]}
  - {apiGroups: [""], resources: [secrets], verbs: [create]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: host
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: host}
subjects:
  - {kind: ServiceAccount, name: host}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: host
spec:
  replicas: 3
  selector:
    matchLabels: {app: host}
  template:
    metadata:
      labels:
        app: host
        swirls-proxy/inject: "true"
      annotations:
        swirls-proxy/users-mode: required
    spec:
      serviceAccountName: host
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: host
          image: curlimages/curl:8.11.1
          command: [sh, -c, "trap exit TERM; sleep infinity & wait"]
          volumeMounts:
            - {name: host, mountPath: /host, readOnly: true}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
      volumes:
        - name: host
          configMap: {name: host}
