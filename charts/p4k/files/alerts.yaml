groups:
  - name: p4k
    rules:
      - alert: P4kAgentDown
        expr: up{job="p4k-agent"} == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The agent on {{ $labels.node }} is down; its pipelines forward, but follow no change.
      - alert: P4kOperatorHasNoLeader
        expr: absent(p4k_operator_leader == 1)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: No operator leads, so no program is compiled and no status is written.
      - alert: P4kResourcesStalled
        expr: max by (kind) (p4k_operator_resources{condition="Stalled"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: '{{ $value }} {{ $labels.kind }} resources wait for someone to change them.'
      - alert: P4kSyncFailing
        expr: rate(p4k_agent_sync_errors_total[5m]) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: The agent on {{ $labels.node }} cannot update the kernel.
      - alert: P4kPodsUncovered
        expr: p4k_pipeline_pods_selected - p4k_pipeline_pods_covered > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.namespace }}/{{ $labels.pipeline }} does not see the traffic of {{ $value }} selected pods on {{ $labels.node }}.'
      - alert: P4kUnintendedDrops
        expr: rate(p4k_pipeline_drops_total{reason!="program"}[5m]) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.namespace }}/{{ $labels.pipeline }} on {{ $labels.node }} drops frames: {{ $labels.reason }}.'
      - alert: P4kTableNearlyFull
        # A small table, such as one of constant entries, is often full by design.
        expr: >-
          (p4k_table_entries / p4k_table_capacity > 0.9 or p4k_table_learnt_entries / p4k_table_capacity > 0.9)
          and p4k_table_capacity >= 64
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.table }} of {{ $labels.namespace }}/{{ $labels.pipeline }} is over 90% full on {{ $labels.node }}.'
