# For `promtool test rules`. Each check lists all that fires, so a stray alert fails it too.
rule_files: [../../deploy/monitoring/alerts.yaml]
evaluation_interval: 1m

tests:
  - name: an outage warns while the token lasts, then pages, then clears
    interval: 1m
    input_series:
      - {series: 'swirls_proxy_ready{pod="a"}', values: 1x13 0x9 1x10}
      - {series: 'swirls_proxy_idle{pod="a"}', values: 0x34}
      - {series: 'swirls_proxy_exchanges_total{pod="a",identity="workload",result="ok"}', values: 1x23 2x10}
      - {series: 'swirls_proxy_exchanges_total{pod="a",identity="workload",result="unavailable"}', values: 0x5 2+2x17 36x10}
    promql_expr_test:
      - {expr: &firing 'count by (alertname, pod) (ALERTS{alertstate="firing"})', eval_time: 8m, exp_samples: []}
      - {expr: *firing, eval_time: 10m, exp_samples: [{labels: '{alertname="SwirlsProxyRenewalFailing",pod="a"}', value: 1}]}
      - {expr: *firing, eval_time: 18m, exp_samples: [{labels: '{alertname="SwirlsProxyHasNoToken",pod="a"}', value: 1}]}
      - {expr: 'ALERTS', eval_time: 25m, exp_samples: []}

  - name: a failing source warns too, but not once renewal has paused
    interval: 1m
    input_series:
      - {series: 'swirls_proxy_ready{pod="a"}', values: 1x10}
      - {series: 'swirls_proxy_idle{pod="a"}', values: 0x10}
      - {series: 'swirls_proxy_source_fetches_total{pod="a",result="error"}', values: 0+2x10}
      - {series: 'swirls_proxy_ready{pod="idle"}', values: 1x10}
      - {series: 'swirls_proxy_idle{pod="idle"}', values: 0x3 1x6}
      - {series: 'swirls_proxy_source_fetches_total{pod="idle",result="error"}', values: 0+2x3 6x6}
    promql_expr_test:
      - {expr: *firing, eval_time: 5m, exp_samples: [{labels: '{alertname="SwirlsProxyRenewalFailing",pod="a"}', value: 1}]}

  - name: nothing fires for a retry that works, an idle pause, users alone, or stale user JWTs
    interval: 1m
    input_series:
      - {series: 'swirls_proxy_ready{pod="retry"}', values: 1x60}
      - {series: 'swirls_proxy_exchanges_total{pod="retry",identity="workload",result="unavailable"}', values: 0x5 3x54}
      - {series: 'swirls_proxy_exchanges_total{pod="retry",identity="workload",result="ok"}', values: 1x6 2x53}
      - {series: 'swirls_proxy_ready{pod="idle"}', values: 1x60}
      - {series: 'swirls_proxy_idle{pod="idle"}', values: 1x60}
      - {series: 'swirls_proxy_token_expiry_timestamp_seconds{pod="idle"}', values: 900x60}
      - {series: 'swirls_proxy_subject_token_expiry_timestamp_seconds{pod="idle"}', values: 1800x60}
      - {series: 'swirls_proxy_ready{pod="users"}', values: 1x60}
      - {series: 'swirls_proxy_token_expiry_timestamp_seconds{pod="users"}', values: 0x60}
      - {series: 'swirls_proxy_subject_token_expiry_timestamp_seconds{pod="users"}', values: 0x60}
      - {series: 'swirls_proxy_exchanges_total{pod="users",identity="workload",result="ok"}', values: 0x60}
      - {series: 'swirls_proxy_exchanges_total{pod="users",identity="user",result="rejected"}', values: 0+9x60}
      - {series: 'swirls_proxy_exchanges_total{pod="users",identity="user",result="unavailable"}', values: 0x60}
      - {series: 'swirls_proxy_errors_total{pod="users",reason="USER_TOKEN_REJECTED"}', values: 0+9x60}
      - {series: 'swirls_proxy_requests_total{pod="users",method="POST",code="401"}', values: 0+9x60}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[1h])', eval_time: 1h, exp_samples: []}

  - name: only a long-lived JWT is announced before it expires
    interval: 5m
    input_series:
      - {series: 'swirls_proxy_subject_token_expiry_timestamp_seconds{pod="three-days"}', values: 259200x600}
      - {series: 'swirls_proxy_subject_token_expiry_timestamp_seconds{pod="hourly"}', values: 3600+300x600}
      - {series: 'swirls_proxy_subject_token_expiry_timestamp_seconds{pod="daily"}', values: 86400x287 172800x287 259200x24}
      - {series: 'swirls_proxy_subject_token_expiry_timestamp_seconds{pod="users"}', values: 0x600}
      - {series: 'swirls_proxy_subject_token_expiry_timestamp_seconds{pod="idle"}', values: 259200x600}
      - {series: 'swirls_proxy_idle{pod="idle"}', values: 1x600}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS[47h])', eval_time: 47h, exp_samples: []}
      - {expr: *firing, eval_time: 49h, exp_samples: [{labels: '{alertname="SwirlsProxyJwtExpiring",pod="three-days"}', value: 1}]}

  - name: failures are judged by their share
    interval: 1m
    input_series:
      - {series: 'swirls_proxy_exchanges_total{pod="a",identity="user",result="unavailable"}', values: 0+2x15}
      - {series: 'swirls_proxy_exchanges_total{pod="a",identity="user",result="ok"}', values: 0+8x15}
      - {series: 'swirls_proxy_errors_total{pod="b",reason="UPSTREAM_TIMEOUT"}', values: 0+10x15}
      - {series: 'swirls_proxy_requests_total{pod="b",method="POST",code="200"}', values: 0+100x15}
      - {series: 'swirls_proxy_exchanges_total{pod="rare",identity="user",result="unavailable"}', values: 0+1x15}
      - {series: 'swirls_proxy_exchanges_total{pod="rare",identity="user",result="ok"}', values: 0+100x15}
      - {series: 'swirls_proxy_errors_total{pod="rare",reason="UPSTREAM_TIMEOUT"}', values: 0+1x15}
      - {series: 'swirls_proxy_requests_total{pod="rare",method="POST",code="200"}', values: 0+100x15}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m, exp_samples: []}
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="SwirlsProxyUserExchangesFailing",pod="a"}', value: 1}
          - {labels: '{alertname="SwirlsProxyUpstreamFailing",pod="b"}', value: 1}

  - name: users who wait out a Retry-After page too, but the workload's outage pages only once
    interval: 1m
    input_series:
      - {series: 'swirls_proxy_ready{pod="paused"}', values: 1x15}
      - {series: 'swirls_proxy_exchanges_total{pod="paused",identity="user",result="unavailable"}', values: 0 1x5 2x5 3x2}
      - {series: 'swirls_proxy_errors_total{pod="paused",reason="EXCHANGE_UNAVAILABLE"}', values: 0+10x15}
      - {series: 'swirls_proxy_requests_total{pod="paused",method="POST",code="503"}', values: 0+10x15}
      - {series: 'swirls_proxy_ready{pod="workload"}', values: 0x15}
      - {series: 'swirls_proxy_errors_total{pod="workload",reason="EXCHANGE_UNAVAILABLE"}', values: 0+10x15}
      - {series: 'swirls_proxy_requests_total{pod="workload",method="POST",code="503"}', values: 0+10x15}
    promql_expr_test:
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="SwirlsProxyUserExchangesFailing",pod="paused"}', value: 1}
          - {labels: '{alertname="SwirlsProxyHasNoToken",pod="workload"}', value: 1}

  - name: one denial or one lost line is enough, and clears
    interval: 1m
    input_series:
      - {series: 'swirls_proxy_errors_total{namespace="n",pod="a",reason="POLICY_DENIED"}', values: 0 0 1x30}
      - {series: 'swirls_proxy_audit_dropped_total{pod="b"}', values: 0 0 1x30}
    promql_expr_test:
      - expr: *firing
        eval_time: 3m
        exp_samples:
          - {labels: '{alertname="SwirlsProxyCallsDenied",pod="a"}', value: 1}
          - {labels: '{alertname="SwirlsProxyAuditLinesLost",pod="b"}', value: 1}
      - {expr: *firing, eval_time: 20m, exp_samples: []}
    alert_rule_test:
      - alertname: SwirlsProxyCallsDenied
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: n, pod: a, reason: POLICY_DENIED}
            exp_annotations:
              summary: An app made calls that its policy forbids.
              description: The audit log of n/a lists them.
              runbook_url: docs/kubernetes-operations.md#swirlsproxycallsdenied

  - name: what came before the first scrape counts, unless the sidecar is new only to Prometheus
    interval: 1m
    input_series:
      - {series: 'swirls_proxy_errors_total{job="swirls-proxy",pod="new",reason="POLICY_DENIED"}', values: _x30 1x30}
      - {series: 'swirls_proxy_audit_dropped_total{job="swirls-proxy",pod="new"}', values: _x30 1x30}
      - {series: 'process_start_time_seconds{job="swirls-proxy",pod="new"}', values: _x30 1790x30}
      - {series: 'swirls_proxy_errors_total{job="swirls-proxy",pod="scraped-once",reason="POLICY_DENIED"}', values: _x30 1 stale}
      - {series: 'process_start_time_seconds{job="swirls-proxy",pod="scraped-once"}', values: _x30 1790 stale}
      - {series: 'swirls_proxy_errors_total{job="swirls-proxy",pod="old",reason="POLICY_DENIED"}', values: _x30 1x30}
      - {series: 'swirls_proxy_audit_dropped_total{job="swirls-proxy",pod="old"}', values: _x30 1x30}
      - {series: 'process_start_time_seconds{job="swirls-proxy",pod="old"}', values: _x30 0x30}
    promql_expr_test:
      - expr: *firing
        eval_time: 35m
        exp_samples:
          - {labels: '{alertname="SwirlsProxyCallsDenied",pod="new"}', value: 1}
          - {labels: '{alertname="SwirlsProxyAuditLinesLost",pod="new"}', value: 1}
          - {labels: '{alertname="SwirlsProxyCallsDenied",pod="scraped-once"}', value: 1}
      - {expr: *firing, eval_time: 47m, exp_samples: []}

  - name: a trail that stays stalled or keeps stalling, but not one stall
    interval: 1m
    input_series:
      - {series: 'swirls_proxy_audit_failing{pod="stalled"}', values: 0 1x6 0x6}
      - {series: 'swirls_proxy_audit_failing{pod="fitful"}', values: 0x14}
      - {series: 'swirls_proxy_errors_total{pod="fitful",reason="AUDIT_UNAVAILABLE"}', values: 0+5x7 35x6}
      - {series: 'swirls_proxy_audit_failing{pod="blip"}', values: 0 0 1 0x11}
      - {series: 'swirls_proxy_errors_total{pod="blip",reason="AUDIT_UNAVAILABLE"}', values: 0 0 9x12}
    promql_expr_test:
      - {expr: *firing, eval_time: 3m, exp_samples: []}
      - expr: *firing
        eval_time: 5m
        exp_samples:
          - {labels: '{alertname="SwirlsProxyAuditFailing",pod="stalled"}', value: 1}
          - {labels: '{alertname="SwirlsProxyAuditFailing",pod="fitful"}', value: 1}
      - {expr: *firing, eval_time: 12m, exp_samples: []}

  - name: a caller that stays at its share, but not one burst
    interval: 1m
    input_series:
      - {series: 'swirls_proxy_share_refusals_total{namespace="n",pod="a",resource="calls"}', values: 0+5x15 75x10}
      - {series: 'swirls_proxy_share_refusals_total{namespace="n",pod="a",resource="heads"}', values: 0x26}
      - {series: 'swirls_proxy_share_refusals_total{namespace="n",pod="burst",resource="calls"}', values: 0 0 900x24}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m, exp_samples: []}
      - {expr: *firing, eval_time: 12m, exp_samples: [{labels: '{alertname="SwirlsProxyCallerHeldToShare",pod="a"}', value: 1}]}
      - {expr: *firing, eval_time: 22m, exp_samples: []}
    alert_rule_test:
      - alertname: SwirlsProxyCallerHeldToShare
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: n, pod: a, resource: calls}
            exp_annotations:
              summary: A caller keeps asking for more than its share of the sidecar.
              description: n/a is short of room for calls. `swirls-proxy status` in its sidecar says for whom.
              runbook_url: docs/kubernetes-operations.md#swirlsproxycallerheldtoshare

  - name: a policy file that stays broken, but not one that is being rewritten
    interval: 1m
    input_series:
      - {series: 'swirls_proxy_policy_files_broken{pod="a"}', values: 0 1x3 0x3}
      - {series: 'swirls_proxy_policy_files_broken{pod="blip"}', values: 0 0 1 0x5}
    promql_expr_test:
      - {expr: *firing, eval_time: 2m, exp_samples: [{labels: '{alertname="SwirlsProxyPolicyBroken",pod="a"}', value: 1}]}
      - {expr: *firing, eval_time: 6m, exp_samples: []}

  - name: stale rules, but not a change that takes the kubelet's minute, nor apps that differ
    interval: 1m
    input_series:
      - {series: 'swirls_proxy_build_info{namespace="split",pod="a"}', values: 1x10}
      - {series: 'swirls_proxy_build_info{namespace="split",pod="b"}', values: 1x10}
      - {series: 'swirls_proxy_policy_info{namespace="split",pod="a",layer="/etc/swirls-proxy-policy/team/t.yaml",digest="1"}', values: 1x10}
      - {series: 'swirls_proxy_policy_info{namespace="split",pod="b",layer="/etc/swirls-proxy-policy/team/t.yaml",digest="2"}', values: 1x10}

      - {series: 'swirls_proxy_build_info{namespace="one-lacks",pod="a"}', values: 1x10}
      - {series: 'swirls_proxy_build_info{namespace="one-lacks",pod="b"}', values: 1x10}
      - {series: 'swirls_proxy_policy_info{namespace="one-lacks",pod="a",layer="/etc/swirls-proxy-policy/platform/p.yaml",digest="1"}', values: 1x10}

      - {series: 'swirls_proxy_build_info{namespace="all-lack",pod="a"}', values: 1x10}
      - {series: 'swirls_proxy:policy_wanted{namespace="all-lack",layer="/etc/swirls-proxy-policy/platform/p.yaml",digest="2"}', values: 1x10}
      - {series: 'swirls_proxy:policy_wanted{namespace="no-pods",layer="/etc/swirls-proxy-policy/platform/p.yaml",digest="2"}', values: 1x10}

      - {series: 'swirls_proxy_build_info{namespace="prompt",pod="a"}', values: 1x10}
      - {series: 'swirls_proxy:policy_wanted{namespace="prompt",layer="/etc/swirls-proxy-policy/platform/p.yaml",digest="2"}', values: 1x10}
      - {series: 'swirls_proxy_policy_info{namespace="prompt",pod="a",layer="/etc/swirls-proxy-policy/platform/p.yaml",digest="1"}', values: 1 1 stale}
      - {series: 'swirls_proxy_policy_info{namespace="prompt",pod="a",layer="/etc/swirls-proxy-policy/platform/p.yaml",digest="2"}', values: _ _ 1x8}

      - {series: 'swirls_proxy_policy_info{namespace="replicas",pod="web-7d9f8-x2k4p",layer="policy",digest="1"}', values: 1x10}
      - {series: 'swirls_proxy_policy_info{namespace="replicas",pod="web-7d9f8-q8z7w",layer="policy",digest="2"}', values: 1x10}
      - {series: 'swirls_proxy_policy_info{namespace="two-apps",pod="web-7d9f8-x2k4p",layer="policy",digest="1"}', values: 1x10}
      - {series: 'swirls_proxy_policy_info{namespace="two-apps",pod="api-5c6b7-q8z7w",layer="policy",digest="2"}', values: 1x10}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 4m, exp_samples: []}
      - expr: 'count by (alertname, namespace) (ALERTS{alertstate="firing"})'
        eval_time: 6m
        exp_samples:
          - {labels: '{alertname="SwirlsProxyPolicyStale",namespace="split"}', value: 1}
          - {labels: '{alertname="SwirlsProxyPolicyStale",namespace="one-lacks"}', value: 1}
          - {labels: '{alertname="SwirlsProxyPolicyStale",namespace="all-lack"}', value: 1}
          - {labels: '{alertname="SwirlsProxyPolicyStale",namespace="replicas"}', value: 1}

  - name: a store that is down or keeps failing, but not a failover, nor a rare error
    interval: 1m
    input_series:
      - {series: 'swirls_proxy_ledger_failing{pod="down"}', values: 0 1x5 0x5}
      - {series: 'swirls_proxy_ledger_failing{pod="full"}', values: 0x12}
      - {series: 'swirls_proxy_ledger_operations_total{pod="full",result="ok"}', values: 0+10x12}
      - {series: 'swirls_proxy_ledger_operations_total{pod="full",result="error"}', values: 0+10x6 60x5}
      - {series: 'swirls_proxy_ledger_failing{pod="failover"}', values: 0 0 1 0x9}
      - {series: 'swirls_proxy_ledger_operations_total{pod="failover",result="ok"}', values: 0+100x12}
      - {series: 'swirls_proxy_ledger_operations_total{pod="failover",result="error"}', values: 0 0 50x10}
      - {series: 'swirls_proxy_ledger_operations_total{pod="rare",result="ok"}', values: 0+1000x12}
      - {series: 'swirls_proxy_ledger_operations_total{pod="rare",result="error"}', values: 0+1x12}
    promql_expr_test:
      - {expr: *firing, eval_time: 3m, exp_samples: []}
      - expr: *firing
        eval_time: 5m
        exp_samples:
          - {labels: '{alertname="SwirlsProxyLedgerFailing",pod="down"}', value: 1}
          - {labels: '{alertname="SwirlsProxyLedgerFailing",pod="full"}', value: 1}
      - {expr: 'ALERTS', eval_time: 10m, exp_samples: []}

  - name: a sidecar that can't be scraped, but not another job
    interval: 1m
    input_series:
      - {series: 'up{job="swirls-proxy",pod="a"}', values: 0x12}
      - {series: 'up{job="other",pod="b"}', values: 0x12}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m, exp_samples: []}
      - {expr: *firing, eval_time: 11m, exp_samples: [{labels: '{alertname="SwirlsProxyUnreachable",pod="a"}', value: 1}]}

  - name: a sidecar that restarts, for a quarter of an hour, but not a new pod or another job
    interval: 1m
    input_series:
      - {series: 'process_start_time_seconds{job="swirls-proxy",pod="a"}', values: 0x4 290x25}
      - {series: 'process_start_time_seconds{job="swirls-proxy",pod="new"}', values: _x5 290x25}
      - {series: 'process_start_time_seconds{job="other",pod="b"}', values: 0x4 290x25}
    promql_expr_test:
      - {expr: *firing, eval_time: 4m, exp_samples: []}
      - {expr: *firing, eval_time: 6m, exp_samples: [{labels: '{alertname="SwirlsProxyRestarted",pod="a"}', value: 1}]}
      - {expr: *firing, eval_time: 21m, exp_samples: []}
