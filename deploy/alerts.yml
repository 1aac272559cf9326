# Alert rules for Prometheus. The first expects the controllers in a job named p4mpls.
groups:
  - name: p4mpls
    rules:
      - alert: P4mplsControllerDown
        expr: up{job="p4mpls"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The controller {{ $labels.instance }} does not answer"

      - alert: P4mplsStoreDown
        expr: p4mpls_store_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach its store, so no change can be made"

      - alert: P4mplsSwitchesUnserved
        expr: max without (instance) (p4mpls_cluster_unserved_switches) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} of the cluster's switches have no node"

      - alert: P4mplsNodeSilent
        expr: p4mpls_cluster_silent_nodes > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach {{ $value }} of the other nodes"

      - alert: P4mplsTaskFailed
        # A task's counter first appears with the value 1, which increase() would miss.
        expr: >
          increase(p4mpls_task_failures_total[10m]) > 0
          or (p4mpls_task_failures_total unless p4mpls_task_failures_total offset 10m)
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.task }} has failed in {{ $labels.instance }}; see its log"

      - alert: P4mplsSwitchNotServed
        # A controller that stands by is no fault while another leads.
        expr: max without (instance) (p4mpls_switch_ready) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No controller has the switch {{ $labels.switch }}"

      - alert: P4mplsSwitchOutOfSync
        expr: p4mpls_switch_in_sync == 0 and p4mpls_switch_ready == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.switch }} lacks table entries; see p4mpls show switches"

      - alert: P4mplsPortStatesUnknown
        expr: p4mpls_switch_gnmi_failing == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "gNMI fails on {{ $labels.switch }}, so its paths do not follow its ports"

      - alert: P4mplsPortDown
        # Only a port that has been up counts, so a spare one stays quiet.
        expr: p4mpls_port_up == 0 and max_over_time(p4mpls_port_up[1d]) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Port {{ $labels.port }} of {{ $labels.switch }} is down"

      - alert: P4mplsFramesLost
        expr: rate(p4mpls_port_losses_total[2m]) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Port {{ $labels.port }} of {{ $labels.switch }} loses frames: {{ $labels.cause }}"

      - alert: P4mplsTunnelDown
        # One that has never been usable may only be waiting for its first packet.
        expr: >
          p4mpls_tunnel_usable == 0 and p4mpls_tunnel_enabled == 1
          and max_over_time(p4mpls_tunnel_usable[1d]) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The tunnel {{ $labels.tunnel }} of {{ $labels.switch }} can send nothing"

      - alert: P4mplsBfdDown
        expr: p4mpls_bfd_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "A BFD session of {{ $labels.switch }} is down; see p4mpls show bfd"

      - alert: P4mplsBgpPeerDown
        expr: p4mpls_bgp_peer_established == 0 and p4mpls_bgp_peer_enabled == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.switch }} has no session with its BGP peer {{ $labels.peer }}"

      - alert: P4mplsBgpRoutesWithoutRoom
        expr: p4mpls_bgp_routes_without_room > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} learned routes do not fit {{ $labels.switch }}"

      - alert: P4mplsTunnelShut
        expr: p4mpls_tunnel_shut == 1
        labels: {severity: critical}
        annotations:
          summary: "A circuit breaker has shut {{ $labels.tunnel }} of {{ $labels.switch }}"
