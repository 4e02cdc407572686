# For `promtool test rules`: each alert fires on its fault, and on nothing else here.
rule_files: [../../charts/p4k/files/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="p4k-agent", node="a"}', values: '0x30'}
      - {series: 'up{job="p4k-agent", node="b"}', values: '1x30'}
      - {series: p4k_operator_leader, values: '0x30'}
      - {series: 'p4k_operator_resources{kind="TableEntry", condition="Stalled"}', values: '2x30'}
      - {series: 'p4k_operator_resources{kind="P4Pipeline", condition="Ready"}', values: '2x30'}
      - {series: 'p4k_agent_sync_errors_total{node="b"}', values: '0+1x30'}
      - {series: 'p4k_pipeline_drops_total{pipeline="p", reason="program"}', values: '0+600x30'}
      - {series: 'p4k_pipeline_drops_total{pipeline="p", reason="no_port"}', values: '0+600x30'}
      - {series: 'p4k_pipeline_pods_selected{pipeline="leaky"}', values: '3x30'}
      - {series: 'p4k_pipeline_pods_covered{pipeline="leaky"}', values: '2x30'}
      - {series: 'p4k_pipeline_pods_selected{pipeline="tight"}', values: '3x30'}
      - {series: 'p4k_pipeline_pods_covered{pipeline="tight"}', values: '3x30'}
      - {series: 'p4k_table_entries{table="full"}', values: '95x30'}
      - {series: 'p4k_table_capacity{table="full"}', values: '100x30'}
      - {series: 'p4k_table_entries{table="small"}', values: '4x30'}
      - {series: 'p4k_table_capacity{table="small"}', values: '4x30'}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 25m
        exp_samples:
          - {labels: '{alertname="P4kAgentDown"}', value: 1}
          - {labels: '{alertname="P4kOperatorHasNoLeader"}', value: 1}
          - {labels: '{alertname="P4kResourcesStalled"}', value: 1}
          - {labels: '{alertname="P4kSyncFailing"}', value: 1}
          - {labels: '{alertname="P4kPodsUncovered"}', value: 1}
          - {labels: '{alertname="P4kUnintendedDrops"}', value: 1}
          - {labels: '{alertname="P4kTableNearlyFull"}', value: 1}
  - interval: 1m
    input_series:
      - {series: p4k_operator_leader, values: '1x30'}
      - {series: p4k_agent_sync_errors_total, values: '3x30'}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 25m, exp_samples: []}
