rule_files: [../../examples/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'abft_faults_total{instance="a", module="t", cause="table-row"}', values: "_x20 1x30"}
      - {series: 'abft_faults_total{instance="a", module="l", cause="product"}', values: "_x20 1x30"}
      - {series: 'abft_faults_total{instance="b", module="l", cause="product"}', values: "1x20 3x30"}
      - {series: 'abft_scrubbed_bytes_total{instance="a"}', values: "0+9x50"}
      - {series: 'abft_scrubbed_bytes_total{instance="b"}', values: "9x50"}
    alert_rule_test:
      - eval_time: 25m
        alertname: AbftStoredWeightsCorrupted
        exp_alerts:
          - exp_labels: {instance: a, module: t, cause: table-row, severity: page}
            exp_annotations: {summary: "a: repair t, or load it again"}
      - {eval_time: 45m, alertname: AbftStoredWeightsCorrupted, exp_alerts: []}
      - eval_time: 25m
        alertname: AbftArithmeticWrong
        exp_alerts:
          - exp_labels: {instance: b, severity: page}
            exp_annotations:
              summary: "b computes wrong numbers: verify the weights, and if they pass, drain it and run abft-scan"
      - eval_time: 25m
        alertname: AbftScrubberStalled
        exp_alerts:
          - exp_labels: {instance: b, severity: ticket}
            exp_annotations: {summary: "b has stopped scrubbing"}
  # An old fault pages no more, whichever scrapes fail.
  - interval: 1m
    input_series:
      - {series: 'abft_faults_total{instance="a", module="t", cause="weights"}', values: "0 1x29 stale 1x40"}
      - {series: 'abft_faults_total{instance="b", module="t", cause="weights"}', values: "0 1x19 stale _x19 1x30"}
    promql_expr_test:
      - expr: max_over_time(sum(instance_module_cause:abft_faults:increase15m)[50m:1m])
        eval_time: 70m
        exp_samples: [{labels: "{}", value: 0}]
  # One server ends at each fault and starts again. Another has its faults during an outage.
  - interval: 1m
    input_series:
      - {series: 'abft_faults_total{instance="a", module="l", cause="product"}', values: "0x20 1 stale 0x3 1 stale 0x9"}
      - {series: 'abft_faults_total{instance="b", module="l", cause="product"}', values: "0x5 stale _x20 2x9"}
      - {series: 'abft_faults_total{instance="c", module="l", cause="product"}', values: "0x20 1 stale 0x14"}
    alert_rule_test:
      - eval_time: 32m
        alertname: AbftArithmeticWrong
        exp_alerts:
          - exp_labels: {instance: a, severity: page}
            exp_annotations:
              summary: "a computes wrong numbers: verify the weights, and if they pass, drain it and run abft-scan"
          - exp_labels: {instance: b, severity: page}
            exp_annotations:
              summary: "b computes wrong numbers: verify the weights, and if they pass, drain it and run abft-scan"
