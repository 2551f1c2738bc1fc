# Prometheus alert rules for `hashbeat agent`. Name the scrape job "hashbeat-agent".
groups:
  - name: hashbeat-agent
    rules:
      - alert: HashbeatAgentDown
        expr: up{job="hashbeat-agent"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The agent at {{ $labels.instance }} does not answer."}
      - alert: HashbeatAgentSignsNothing
        expr: increase(hashbeat_agent_reports_signed_total[15m]) == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "To merchants, this hash power looks gone. /health gives the cause."}
      - alert: HashbeatAgentHasNoPeer
        expr: hashbeat_agent_peers == 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Reports wait, as no gossip peer is connected."}
      - alert: HashbeatAgentUnheard
        expr: hashbeat_agent_unheard == 1
        for: 10m
        labels: {severity: critical}
        annotations: {summary: "Peers do not count the reports: {{ $labels.cause }}. /health says what to do."}
      - alert: HashbeatAgentStreamShared
        expr: increase(hashbeat_agent_stream_shared_total[10m]) > 0
        labels: {severity: warning}
        annotations: {summary: "Another live agent has the same key and stream."}
      - alert: HashbeatAgentRelayFull
        expr: increase(hashbeat_agent_connections_turned_away_total[10m]) > 0
        labels: {severity: critical}
        annotations: {summary: "The Stratum relay is full, and sends miners to their backup pool."}
      - alert: HashbeatAgentDiskFailing
        expr: hashbeat_agent_disk_failing == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "Reports cannot be stored, so a restart loses those not yet sent."}
      - alert: HashbeatAgentMissesShares
        expr: >
          rate(hashbeat_agent_shares_missed_total[15m])
          > 0.01 * rate(hashbeat_agent_shares_total[15m])
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Over 1% of the shares cannot be rebuilt. /health gives the cause."}
      - alert: HashbeatAgentCoverageLow
        # An agent that does not capture has the ratio too, at 0.
        expr: hashbeat_agent_capture_coverage_ratio < 0.9 and hashbeat_agent_capture_packets_total > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "The capture sees too few of the shares. /health says what to do."}
      - alert: HashbeatAgentPoolDown
        expr: hashbeat_agent_pool_down > 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The Stratum relay cannot reach the pool."}
