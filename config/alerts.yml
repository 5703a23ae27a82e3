# Prometheus alert rules, for nodes that are scraped under the job name "kvstore".
groups:
  - name: kvstore
    rules:
      - alert: KvstoreNodeDown
        expr: up{job="kvstore"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer. Its slices have one replica less."

      - alert: KvstoreNodeNotReady
        expr: kvstore_ready == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} runs but is not in the ring. Check its log and its join list."

      - alert: KvstoreSliceWithoutLeader
        expr: kvstore_leaderless_replicas > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "A slice on {{ $labels.instance }} has no leader, so its keys are unavailable."

      - alert: KvstoreRequestsFailing
        expr: >
          sum(rate(kvstore_requests_total{status=~"500|503|504", route!="health"}[5m]))
          > 0.01 * sum(rate(kvstore_requests_total{route!="health"}[5m]))
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Over 1% of requests fail. A slice may have lost its majority; run `kvstore status`."

      # A batch is answered with 200 even if all its operations fail.
      - alert: KvstoreBatchOperationsFailing
        expr: >
          sum(rate(kvstore_failed_batch_operations_total{status=~"500|503|504"}[5m]))
          > 0.01 * sum(rate(kvstore_batch_operations_total[5m]))
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Over 1% of the operations in batches fail. A slice may have lost its majority; run `kvstore status`."

      - alert: KvstoreStorageFull
        expr: >
          kvstore_storage_full == 1 or increase(kvstore_requests_total{status="507"}[5m]) > 0
          or increase(kvstore_failed_batch_operations_total{status="507"}[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses writes. Delete keys, add a node or raise the quota."

      - alert: KvstoreStorageNearlyFull
        expr: kvstore_disk_used_bytes > 0.8 * kvstore_disk_capacity_bytes
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has used over 80% of its room."

      - alert: KvstoreOverloaded
        expr: >
          sum by (instance) (rate(kvstore_requests_total{status="429"}[5m])) > 1
          or sum by (instance) (rate(kvstore_failed_batch_operations_total{status="429"}[5m])) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} turns requests away. Spread the clients or add nodes."

      - alert: KvstoreConnectionsNearLimit
        expr: kvstore_connections > 0.8 * kvstore_max_connections
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} uses over 80% of its connections."

      - alert: KvstoreFrequentElections
        expr: increase(kvstore_elections_total[15m]) > 20
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps holding elections. Check the network, processor and disk."

      - alert: KvstoreReplicaBehind
        expr: kvstore_lag_entries > 10000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A follower stays far behind {{ $labels.instance }}."

      - alert: KvstoreSlowDisk
        expr: histogram_quantile(0.99, rate(kvstore_flush_seconds_bucket[5m])) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Flushes on {{ $labels.instance }} take over half a second."

      - alert: KvstoreSlowRequests
        expr: histogram_quantile(0.99, rate(kvstore_request_seconds_bucket{route=~"get|put|delete"}[5m])) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "1% of {{ $labels.route }} requests on {{ $labels.instance }} take over half a second."

      - alert: KvstorePeersRefused
        expr: rate(kvstore_peer_refusals_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is dialed with a wrong secret or protocol. Its log says from where."

      - alert: KvstoreClockSkew
        expr: abs(kvstore_clock_skew_seconds) > 2
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The clock of {{ $labels.instance }} is off from the others'. Check NTP."

      - alert: KvstoreDiskDamage
        expr: >
          increase(kvstore_damaged_records_mended_total[1h]) > 0 or increase(kvstore_differences_found_total[1h]) > 0
          or increase(kvstore_rollbacks_noticed_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has met damaged or lost data. The nodes' logs say whose disk to check."

      - alert: KvstoreDamageNotMended
        expr: kvstore_damaged_places > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has damaged records that no replica supplies. Run `kvstore verify`."

      - alert: KvstoreMirrorBehind
        expr: kvstore_mirror_lag_seconds > 60
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The mirror on {{ $labels.instance }} is cut off, out of room or still copying."

      - alert: KvstoreCertificateExpiring
        expr: kvstore_certificate_seconds_left < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.instance }} has under 30 days left. Renew it and reload the node."

      - alert: KvstoreAuthorityExpiring
        expr: kvstore_authority_seconds_left < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The authority that signed {{ $labels.instance }} has under 30 days left. Renew it on nodes and clients."
