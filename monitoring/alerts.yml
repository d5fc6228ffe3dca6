groups:
  - name: epe-agent
    rules:
      - alert: EPEAgentDown
        expr: up{job="epe-agent"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The agent on {{ $labels.instance }} does not answer. Labels still forward, but no backup will be applied."
      - alert: EPEFRRSilent
        expr: epe_frr_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "bgpd on {{ $labels.instance }} does not answer. Its SIDs are withdrawn after frr.stale-time."
      - alert: EPEFRRSessionDown
        expr: epe_frr_session_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no session for bgpd's coloured routes, so they go by plain routing. Run epe-agent check."
      - alert: EPETrafficAtRisk
        expr: epe_problems{kind="traffic"} > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Traffic on {{ $labels.instance }} is dropped, loops or misses its exit. Run epe-agent show."
      - alert: EPEPolicyFlapping
        expr: increase(epe_policy_changes_total[5m]) > 10
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Policy {{ $labels.color }} to {{ $labels.endpoint }} on {{ $labels.instance }} keeps changing. The agent's log says what changes."
      - alert: EPEControllerDown
        expr: epe_controller_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no session to {{ $labels.controller }}. Run epe-agent show controllers."
      - alert: EPETrafficOnBackup
        expr: rate(epe_sid_packets_total[2m]) > 0 and sum without (state) (epe_sid_state{state=~"primary|drained"}) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Label {{ $labels.label }} on {{ $labels.instance }} is withdrawn, and traffic still arrives under it."
      # Path MTU discovery costs a few packets of each new flow, so some drops are normal.
      - alert: EPEPacketsTooBig
        expr: rate(epe_sid_dropped_packets_total{reason="too-big"}[5m]) / ignoring (reason) rate(epe_sid_packets_total[5m]) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Label {{ $labels.label }} on {{ $labels.instance }} keeps dropping packets that are too big. Their senders lack DF, or do not get the ICMP errors."
      - alert: EPEICMPFailing
        expr: rate(epe_icmp_errors_total{result="failed"}[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot send ICMP errors for labelled packets, so path MTU discovery fails for their senders."
      - alert: EPEExitNearlyFull
        expr: rate(epe_sid_bytes_total[5m]) / epe_sid_bandwidth_bytes_per_second > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Label {{ $labels.label }} on {{ $labels.instance }} fills over 90% of its exit."
      - alert: EPEStoreFailing
        expr: epe_store_ok == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write its label store. New labels will not outlive a restart."
      - alert: EPELabelRangeNearlyFull
        expr: epe_label_range_used / epe_label_range_size > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The label range on {{ $labels.instance }} is over 90% used. Widen labels.range."
      - alert: EPEConflict
        expr: epe_conflicts > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "A SID on {{ $labels.instance }} has lost its label, pin or NLRI to something else. Run epe-agent show."
      - alert: EPERepeatedRepairs
        expr: increase(epe_repairs_total[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Something on {{ $labels.instance }} keeps changing the agent's routes."
      - alert: EPEPolicyDown
        expr: epe_policy_state{state=~"down|dropping"} == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Policy {{ $labels.color }} to {{ $labels.endpoint }} on {{ $labels.instance }} is {{ $labels.state }}. Run epe-agent show policies."
      - alert: EPESegmentListDead
        expr: sum without (state) (epe_probe_state{state=~"unanswered|down|recovering"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A segment list of policy {{ $labels.color }} to {{ $labels.endpoint }} on {{ $labels.instance }} fails its S-BFD probe. Run epe-agent show policies."
      - alert: EPEProbesUnanswered
        expr: rate(epe_reflector_probes_total{result=~"rate_limited|unsent"}[2m]) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} leaves good S-BFD probes unanswered, so headends may avoid it. Run epe-agent show."
      - alert: EPEFault
        expr: epe_faults > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The agent on {{ $labels.instance }} has a fault. Run epe-agent show."
