# Prometheus alert rules for swirls-proxy. They expect the job name swirls-proxy.
# Each runbook_url is a path in the repository. Put the address of your copy before it.
groups:
  - name: swirls-proxy
    rules:
      # `ready` stays 1 during an idle pause and under users.mode=required, where no token is due.
      - alert: SwirlsProxyHasNoToken
        expr: swirls_proxy_ready == 0
        for: 3m
        labels:
          severity: critical
        annotations:
          summary: The app's calls to Swirls are failing, because its sidecar has no token.
          description: Run `swirls-proxy doctor` in the sidecar of {{ $labels.namespace }}/{{ $labels.pod }}.
          runbook_url: docs/kubernetes-operations.md#swirlsproxyhasnotoken

      # A token has about eight minutes left when its renewal starts.
      - alert: SwirlsProxyRenewalFailing
        expr: |
          swirls_proxy_ready == 1
          unless swirls_proxy_idle == 1
          unless sum without (identity, result) (increase(swirls_proxy_exchanges_total{identity="workload", result="ok"}[3m])) > 0
          and (
            sum without (identity, result) (increase(swirls_proxy_exchanges_total{identity="workload", result!="ok"}[3m])) > 0
            or sum without (result) (increase(swirls_proxy_source_fetches_total{result="error"}[3m])) > 0
          )
        for: 3m
        labels:
          severity: warning
        annotations:
          summary: A sidecar can't renew its token. Calls work until the present one ends.
          description: Run `swirls-proxy doctor` in the sidecar of {{ $labels.namespace }}/{{ $labels.pod }}.
          runbook_url: docs/kubernetes-operations.md#swirlsproxyrenewalfailing

      # Only for a JWT that was already there yesterday: short-lived ones are always about to expire.
      - alert: SwirlsProxyJwtExpiring
        expr: |
          0 < swirls_proxy_subject_token_expiry_timestamp_seconds - time() < 24 * 3600
          and swirls_proxy_subject_token_expiry_timestamp_seconds == swirls_proxy_subject_token_expiry_timestamp_seconds offset 25h
          unless swirls_proxy_idle == 1
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: A long-lived JWT expires within a day.
          description: Put a new JWT in the Secret of {{ $labels.namespace }}/{{ $labels.pod }}.
          runbook_url: docs/kubernetes-operations.md#swirlsproxyjwtexpiring

      # Refusals don't count: one user with a stale JWT is no fault of the proxy. The second half is
      # for calls that fail with no exchange, as during a Retry-After or behind a full queue.
      - alert: SwirlsProxyUserExchangesFailing
        expr: |
          sum without (identity, result) (rate(swirls_proxy_exchanges_total{identity="user", result="unavailable"}[5m]))
            / sum without (identity, result) (rate(swirls_proxy_exchanges_total{identity="user"}[5m])) > 0.1
          or (
            sum without (reason) (rate(swirls_proxy_errors_total{reason="EXCHANGE_UNAVAILABLE"}[5m]))
              / sum without (method, code) (rate(swirls_proxy_requests_total[5m])) > 0.1
            and swirls_proxy_ready == 1
          )
        for: 10m
        labels:
          severity: critical
          identity: user
        annotations:
          summary: Users' calls are failing, because the token endpoint is down or refuses the proxy's settings.
          description: "{{ $value | humanizePercentage }} of users' exchanges or calls fail in {{ $labels.namespace }}/{{ $labels.pod }}."
          runbook_url: docs/kubernetes-operations.md#swirlsproxyuserexchangesfailing

      - alert: SwirlsProxyUpstreamFailing
        expr: |
          sum without (reason) (rate(swirls_proxy_errors_total{reason=~"UPSTREAM_.*"}[5m]))
            / sum without (method, code) (rate(swirls_proxy_requests_total[5m])) > 0.05
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Calls are not reaching Swirls, or are being cut off.
          description: "{{ $value | humanizePercentage }} of calls fail in {{ $labels.namespace }}/{{ $labels.pod }}."
          runbook_url: docs/kubernetes-operations.md#swirlsproxyupstreamfailing

      # increase() can't see what was counted before the first scrape. The second half can, but
      # leaves out a sidecar that is new only to Prometheus.
      - alert: SwirlsProxyCallsDenied
        expr: |
          increase(swirls_proxy_errors_total{reason="POLICY_DENIED"}[15m]) > 0
          or (
            max_over_time(swirls_proxy_errors_total{reason="POLICY_DENIED"}[15m]) > 0
            unless ignoring (reason) time() - max_over_time(process_start_time_seconds{job="swirls-proxy"}[15m]) > 15 * 60
            unless swirls_proxy_errors_total{reason="POLICY_DENIED"} offset 15m
          )
        labels:
          severity: warning
        annotations:
          summary: An app made calls that its policy forbids.
          description: The audit log of {{ $labels.namespace }}/{{ $labels.pod }} lists them.
          runbook_url: docs/kubernetes-operations.md#swirlsproxycallsdenied

      # The second half is for an output that stalls again and again, between scrapes.
      - alert: SwirlsProxyAuditFailing
        expr: |
          swirls_proxy_audit_failing == 1
          or sum without (reason) (rate(swirls_proxy_errors_total{reason="AUDIT_UNAVAILABLE"}[2m])) > 0
        for: 3m
        labels:
          severity: critical
        annotations:
          summary: The audit trail can't be written, so calls are refused unless audit.required is off.
          description: Run `swirls-proxy status` in the sidecar of {{ $labels.namespace }}/{{ $labels.pod }} for the cause.
          runbook_url: docs/kubernetes-operations.md#swirlsproxyauditfailing

      - alert: SwirlsProxyAuditLinesLost
        expr: |
          increase(swirls_proxy_audit_dropped_total[15m]) > 0
          or (
            max_over_time(swirls_proxy_audit_dropped_total[15m]) > 0
            unless time() - max_over_time(process_start_time_seconds{job="swirls-proxy"}[15m]) > 15 * 60
            unless swirls_proxy_audit_dropped_total offset 15m
          )
        labels:
          severity: warning
        annotations:
          summary: Lines are missing from the audit trail.
          description: The audit output of {{ $labels.namespace }}/{{ $labels.pod }} did not keep up.
          runbook_url: docs/kubernetes-operations.md#swirlsproxyauditlineslost

      # The second half is for a store that answers but refuses writes, or fails between scrapes.
      - alert: SwirlsProxyLedgerFailing
        expr: |
          swirls_proxy_ledger_failing == 1
          or sum without (result) (rate(swirls_proxy_ledger_operations_total{result="error"}[2m]))
            / sum without (result) (rate(swirls_proxy_ledger_operations_total[2m])) > 0.05
        for: 3m
        labels:
          severity: critical
        annotations:
          summary: The shared ledger can't be used, so calls with a handle or under a limit are refused.
          description: Run `swirls-proxy doctor` in the sidecar of {{ $labels.namespace }}/{{ $labels.pod }} for the cause.
          runbook_url: docs/kubernetes-operations.md#swirlsproxyledgerfailing

      # Five minutes is as long as `status` remembers who it was.
      - alert: SwirlsProxyCallerHeldToShare
        expr: rate(swirls_proxy_share_refusals_total[5m]) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: A caller keeps asking for more than its share of the sidecar.
          description: "{{ $labels.namespace }}/{{ $labels.pod }} is short of room for {{ $labels.resource }}. `swirls-proxy status` in its sidecar says for whom."
          runbook_url: docs/kubernetes-operations.md#swirlsproxycallerheldtoshare

      - alert: SwirlsProxyPolicyBroken
        expr: swirls_proxy_policy_files_broken > 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: A policy file is broken. Running pods keep its last good rules, and new pods can't start.
          description: The sidecar's log in {{ $labels.namespace }}/{{ $labels.pod }} names the file and the line.
          runbook_url: docs/kubernetes-operations.md#swirlsproxypolicybroken

      # The three parts: a ConfigMap's rules that only some of a namespace's pods have; the chart's
      # `policies`, which it records as policy_wanted, that none has; and replicas whose settings differ.
      - alert: SwirlsProxyPolicyStale
        expr: |
          group by (namespace, layer) (
            count by (namespace, layer, digest) (swirls_proxy_policy_info{layer=~"/etc/swirls-proxy-policy/.*"})
              < on (namespace) group_left count by (namespace) (swirls_proxy_build_info)
            or (
              swirls_proxy:policy_wanted and on (namespace) swirls_proxy_build_info
              unless on (namespace, layer, digest) swirls_proxy_policy_info
            )
            or count by (namespace, layer, replicas) (
              group by (namespace, layer, replicas, digest) (
                label_replace(swirls_proxy_policy_info{layer="policy", pod=~".+-([a-z0-9]{5}|[0-9]+)"}, "replicas", "$1", "pod", "(.+)-.+")
              )
            ) > 1
          )
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Pods have stayed on rules that were replaced.
          description: The dashboard shows which pods of {{ $labels.namespace }} run which digest of {{ $labels.layer }}.
          runbook_url: docs/kubernetes-operations.md#swirlsproxypolicystale

      - alert: SwirlsProxyRestarted
        expr: changes(process_start_time_seconds{job="swirls-proxy"}[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: A sidecar restarted. Without a shared ledger, its grants ended and its limits started again.
          description: "`kubectl describe pod` for {{ $labels.namespace }}/{{ $labels.pod }} says why, such as OOMKilled."
          runbook_url: docs/kubernetes-operations.md#swirlsproxyrestarted

      - alert: SwirlsProxyUnreachable
        expr: up{job="swirls-proxy"} == 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: A sidecar can't be scraped, so its other alerts can't fire.
          description: Check {{ $labels.namespace }}/{{ $labels.pod }} for restarts, and its network policies.
          runbook_url: docs/kubernetes-operations.md#swirlsproxyunreachable
