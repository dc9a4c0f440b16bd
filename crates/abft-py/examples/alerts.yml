groups:
  - name: abft
    rules:
      # `increase` follows restarts, but needs two samples in its window. So the second term covers
      # faults before the first scrape, and during an outage. It looks back for an hour.
      - record: instance_module_cause:abft_faults:increase15m
        expr: >
          sum by (instance, module, cause) (
            max without (term) (
              label_replace(increase(abft_faults_total[15m]), "term", "first", "", "")
              or (max_over_time(abft_faults_total[15m])
                  - last_over_time(abft_faults_total[1h] offset 15m))
              or max_over_time(abft_faults_total[15m])
            )
          )

      - alert: AbftStoredWeightsCorrupted
        expr: >
          instance_module_cause:abft_faults:increase15m{cause=~"weights|table-row|parameters|checksums|plan"} > 0
        labels:
          severity: page
        annotations:
          summary: "{{ $labels.instance }}: repair {{ $labels.module }}, or load it again"

      # A call cannot tell a layer's flipped weight from a wrong product. A scrub can.
      - alert: AbftArithmeticWrong
        expr: >
          sum by (instance) (
            instance_module_cause:abft_faults:increase15m{cause!~"weights|table-row|parameters|checksums|plan"}
          ) > 1.5
        labels:
          severity: page
        annotations:
          summary: >-
            {{ $labels.instance }} computes wrong numbers: verify the weights,
            and if they pass, drain it and run abft-scan

      - alert: AbftScrubberStalled
        expr: rate(abft_scrubbed_bytes_total[10m]) == 0
        for: 10m
        labels:
          severity: ticket
        annotations:
          summary: "{{ $labels.instance }} has stopped scrubbing"
