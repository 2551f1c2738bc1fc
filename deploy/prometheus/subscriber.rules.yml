# Prometheus alert rules for `hashbeat subscribe` and `hashbeat relay`. Name the scrape job "hashbeat".
groups:
  - name: hashbeat-subscriber
    rules:
      - alert: HashbeatDown
        expr: up{job="hashbeat"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "Hashbeat at {{ $labels.instance }} does not answer."}
      - alert: HashbeatGivesNoVerdicts
        expr: hashbeat_healthy == 0
        for: 10m
        labels: {severity: critical}
        annotations: {summary: "No payment can be released. /health gives the cause."}
      - alert: HashbeatStoreFailing
        expr: hashbeat_store_failing == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "Nothing can be saved, as when the disk is full."}
      - alert: HashbeatChainAtRisk
        expr: hashbeat_alerts{kind=~"hash-rate-drop|merged-drop|fork-race"} > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.kind }}: payments may wait longer. See /v1/alerts."}
      - alert: HashbeatEvidenceLost
        expr: hashbeat_alerts{kind=~"gossip-lost|rootstock-lost|held"} > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.kind }}: payments may be held. See /v1/alerts."}
      - alert: HashbeatShopNotTold
        expr: hashbeat_alerts{kind=~"delivery|btcpay"} > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.kind }}: events do not get through. See /v1/alerts."}
