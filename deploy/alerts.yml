groups:
  - name: codedcast
    rules:
      - alert: CodedcastServerDown
        expr: up{job="codedcast-server"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The server does not answer, so sites serve only what they hold whole. See its log.

      - alert: CodedcastOriginDown
        expr: codedcast_origin_up == 0 and increase(codedcast_origin_failures_total[10m]) > 2
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: 'The origin "{{ $labels.origin }}" fails. `codedcast status` says how.'

      - alert: CodedcastSiteOffline
        expr: codedcast_client_up == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.client }} is offline. If it is gone for good, `codedcast remove` it.'

      - alert: CodedcastSiteOnUnicast
        expr: codedcast_client_multicast == 0 and codedcast_client_up == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.client }} is served by unicast, and saves nothing. `codedcast status` says why.'

      - alert: CodedcastSiteLosesDatagrams
        # Above this a site stops overhearing, and its repairs cost everyone.
        expr: avg_over_time(codedcast_client_loss_ratio[15m]) > 0.05 and codedcast_client_up == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.client }} loses {{ $value | humanizePercentage }} of datagrams. Check its path.'

      - alert: CodedcastLinkFull
        # The rate is --rate, or the one that the server has found.
        expr: >-
          rate(codedcast_delivery_wire_bytes_total[10m])
          > 0.9 * avg_over_time(codedcast_rate_bytes_per_second[10m])
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: Requests have filled the link for half an hour. Larger caches or a faster link would help.

      - alert: CodedcastNoSaving
        expr: >-
          increase(codedcast_delivery_payload_bytes_total[1d])
          > 1.1 * increase(codedcast_delivery_hpf_bytes_total[1d]) + 1e9
        for: 6h
        labels: {severity: info}
        annotations:
          summary: Ordinary caches would have sent less over the last day. `codedcast status` has advice.

      - alert: CodedcastJobIsLate
        expr: codedcast_job_late == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'The job {{ $labels.name }} misses its deadline. `codedcast jobs` says why.'

      - alert: CodedcastJobFailedAtSite
        # A store that cannot be written is tried again each minute, and so does not fail throughout.
        expr: avg_over_time(codedcast_job_site_failed[10m]) > 0.5 and codedcast_job_site_complete == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.client }} cannot take the job {{ $labels.name }}. `codedcast jobs` says why.'

      - alert: CodedcastLiveIsLate
        # Players of 2 s segments stay about 6 s behind.
        expr: codedcast_live_delay_seconds > 4
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Live segments take {{ $value | humanizeDuration }} to reach a site. Its link is too slow.

      - alert: CodedcastReadersGetErrors
        expr: >-
          sum by (instance) (rate(codedcast_http_replies_total{code=~"5.."}[10m]))
          > 0.05 * sum by (instance) (rate(codedcast_http_replies_total[10m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 5% of the replies at {{ $labels.instance }} are errors. See that client's log.

      - alert: CodedcastCacheDamaged
        expr: increase(codedcast_damaged_shares_total[1d]) > 10
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.instance }} keeps finding damaged data, and fetches it again. Check its disk.'
