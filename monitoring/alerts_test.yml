rule_files: [alerts.yml]
evaluation_interval: 1m

# Each alert is silent at first, and has fired by the tenth minute.
tests:
  - interval: 1m
    input_series:
      - {series: 'epe_frr_session_up{instance="r1"}', values: 1 1 0x20}
      - {series: 'epe_problems{instance="r1", kind="traffic"}', values: 0 0 1x20}
      - {series: 'epe_problems{instance="r1", kind="store"}', values: 1x22}
      - {series: 'epe_policy_changes_total{instance="r1", color="100", endpoint="192.0.2.3"}', values: 0 0 0+5x20}
      - {series: 'epe_policy_changes_total{instance="r1", color="200", endpoint="192.0.2.3"}', values: 0+1x22}
    alert_rule_test:
      - {alertname: EPEFRRSessionDown, eval_time: 2m, exp_alerts: []}
      - alertname: EPEFRRSessionDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {"instance": "r1", "severity": "warning"}
            exp_annotations:
              summary: "r1 has no session for bgpd's coloured routes, so they go by plain routing. Run epe-agent check."
      - {alertname: EPETrafficAtRisk, eval_time: 2m, exp_alerts: []}
      - alertname: EPETrafficAtRisk
        eval_time: 10m
        exp_alerts:
          - exp_labels: {"instance": "r1", "kind": "traffic", "severity": "warning"}
            exp_annotations:
              summary: "Traffic on r1 is dropped, loops or misses its exit. Run epe-agent show."
      - {alertname: EPEPolicyFlapping, eval_time: 2m, exp_alerts: []}
      - alertname: EPEPolicyFlapping
        eval_time: 10m
        exp_alerts:
          - exp_labels: {"color": "100", "endpoint": "192.0.2.3", "instance": "r1", "severity": "warning"}
            exp_annotations:
              summary: "Policy 100 to 192.0.2.3 on r1 keeps changing. The agent's log says what changes."
  - interval: 1m
    input_series:
      - {series: 'up{job="epe-agent", instance="r1"}', values: 1 1 0x20}
    alert_rule_test:
      - {alertname: EPEAgentDown, eval_time: 2m, exp_alerts: []}
      - alertname: EPEAgentDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {"job": "epe-agent", "instance": "r1", "severity": "critical"}
            exp_annotations:
              summary: "The agent on r1 does not answer. Labels still forward, but no backup will be applied."
  - interval: 1m
    input_series:
      - {series: 'epe_sid_dropped_packets_total{instance="r1", label="80000", reason="too-big"}', values: 0+100x22}
      - {series: 'epe_sid_dropped_packets_total{instance="r1", label="80001", reason="too-big"}', values: 0+10x22}
      - {series: 'epe_sid_dropped_packets_total{instance="r1", label="80001", reason="ttl-expired"}', values: 0+100x22}
      - {series: 'epe_sid_packets_total{instance="r1", label="80000"}', values: 0+1000x22}
      - {series: 'epe_sid_packets_total{instance="r1", label="80001"}', values: 0+1000x22}
    alert_rule_test:
      - {alertname: EPEPacketsTooBig, eval_time: 2m, exp_alerts: []}
      - alertname: EPEPacketsTooBig
        eval_time: 10m
        exp_alerts:
          - exp_labels: {"label": "80000", "instance": "r1", "severity": "warning"}
            exp_annotations:
              summary: "Label 80000 on r1 keeps dropping packets that are too big. Their senders lack DF, or do not get the ICMP errors."
  - interval: 1m
    input_series:
      - {series: 'epe_icmp_errors_total{instance="r1", result="failed"}', values: 0 0 1+1x20}
      - {series: 'epe_icmp_errors_total{instance="r1", result="routed"}', values: 0+100x22}
    alert_rule_test:
      - {alertname: EPEICMPFailing, eval_time: 2m, exp_alerts: []}
      - alertname: EPEICMPFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {"result": "failed", "instance": "r1", "severity": "warning"}
            exp_annotations:
              summary: "r1 cannot send ICMP errors for labelled packets, so path MTU discovery fails for their senders."
  - interval: 1m
    input_series:
      - {series: 'epe_frr_up{instance="r1"}', values: 1 1 0x20}
    alert_rule_test:
      - {alertname: EPEFRRSilent, eval_time: 2m, exp_alerts: []}
      - alertname: EPEFRRSilent
        eval_time: 10m
        exp_alerts:
          - exp_labels: {"instance": "r1", "severity": "critical"}
            exp_annotations:
              summary: "bgpd on r1 does not answer. Its SIDs are withdrawn after frr.stale-time."
  - interval: 1m
    input_series:
      - {series: 'epe_controller_up{instance="r1", controller="192.0.2.100"}', values: 1 1 0x20}
    alert_rule_test:
      - {alertname: EPEControllerDown, eval_time: 2m, exp_alerts: []}
      - alertname: EPEControllerDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {"controller": "192.0.2.100", "instance": "r1", "severity": "warning"}
            exp_annotations:
              summary: "r1 has no session to 192.0.2.100. Run epe-agent show controllers."
  - interval: 1m
    input_series:
      - {series: 'epe_sid_packets_total{instance="r1", label="80000"}', values: 0+100x22}
      - {series: 'epe_sid_state{instance="r1", label="80000", state="primary"}', values: 1 1 0x20}
      - {series: 'epe_sid_packets_total{instance="r1", label="80001"}', values: 5x22}
      - {series: 'epe_sid_state{instance="r1", label="80001", state="primary"}', values: 0x22}
      # A drained exit is meant to carry what still comes.
      - {series: 'epe_sid_packets_total{instance="r1", label="80002"}', values: 0+100x22}
      - {series: 'epe_sid_state{instance="r1", label="80002", state="primary"}', values: 0x22}
      - {series: 'epe_sid_state{instance="r1", label="80002", state="drained"}', values: 1x22}
    alert_rule_test:
      - {alertname: EPETrafficOnBackup, eval_time: 2m, exp_alerts: []}
      - alertname: EPETrafficOnBackup
        eval_time: 10m
        exp_alerts:
          - exp_labels: {"label": "80000", "instance": "r1", "severity": "warning"}
            exp_annotations:
              summary: "Label 80000 on r1 is withdrawn, and traffic still arrives under it."
  - interval: 1m
    input_series:
      - {series: 'epe_sid_bytes_total{instance="r1", label="80000"}', values: 0+5700x22}
      - {series: 'epe_sid_bandwidth_bytes_per_second{instance="r1", label="80000"}', values: 100x22}
      - {series: 'epe_sid_bytes_total{instance="r1", label="80001"}', values: 0+5100x22}
      - {series: 'epe_sid_bandwidth_bytes_per_second{instance="r1", label="80001"}', values: 100x22}
    alert_rule_test:
      - {alertname: EPEExitNearlyFull, eval_time: 2m, exp_alerts: []}
      - alertname: EPEExitNearlyFull
        eval_time: 10m
        exp_alerts:
          - exp_labels: {"label": "80000", "instance": "r1", "severity": "warning"}
            exp_annotations:
              summary: "Label 80000 on r1 fills over 90% of its exit."
  - interval: 1m
    input_series:
      - {series: 'epe_store_ok{instance="r1"}', values: 1 1 0x20}
    alert_rule_test:
      - {alertname: EPEStoreFailing, eval_time: 2m, exp_alerts: []}
      - alertname: EPEStoreFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {"instance": "r1", "severity": "critical"}
            exp_annotations:
              summary: "r1 cannot write its label store. New labels will not outlive a restart."
  - interval: 1m
    input_series:
      - {series: 'epe_label_range_used{instance="r1"}', values: 90 90 91x20}
      - {series: 'epe_label_range_size{instance="r1"}', values: 100x22}
    alert_rule_test:
      - {alertname: EPELabelRangeNearlyFull, eval_time: 2m, exp_alerts: []}
      - alertname: EPELabelRangeNearlyFull
        eval_time: 10m
        exp_alerts:
          - exp_labels: {"instance": "r1", "severity": "warning"}
            exp_annotations:
              summary: "The label range on r1 is over 90% used. Widen labels.range."
  - interval: 1m
    input_series:
      - {series: 'epe_conflicts{instance="r1"}', values: 0 0 1x20}
    alert_rule_test:
      - {alertname: EPEConflict, eval_time: 2m, exp_alerts: []}
      - alertname: EPEConflict
        eval_time: 10m
        exp_alerts:
          - exp_labels: {"instance": "r1", "severity": "warning"}
            exp_annotations:
              summary: "A SID on r1 has lost its label, pin or NLRI to something else. Run epe-agent show."
  - interval: 1m
    input_series:
      - {series: 'epe_repairs_total{instance="r1"}', values: 0 0 1+1x20}
      - {series: 'epe_repairs_total{instance="r2"}', values: 0 0 1x20}
    alert_rule_test:
      - {alertname: EPERepeatedRepairs, eval_time: 2m, exp_alerts: []}
      - alertname: EPERepeatedRepairs
        eval_time: 10m
        exp_alerts:
          - exp_labels: {"instance": "r1", "severity": "warning"}
            exp_annotations:
              summary: "Something on r1 keeps changing the agent's routes."
  - interval: 1m
    input_series:
      - {series: 'epe_policy_state{instance="r1", color="100", endpoint="192.0.2.3", state="down"}', values: 0 0 1x20}
      - {series: 'epe_policy_state{instance="r1", color="200", endpoint="192.0.2.3", state="up"}', values: 1x22}
    alert_rule_test:
      - {alertname: EPEPolicyDown, eval_time: 2m, exp_alerts: []}
      - alertname: EPEPolicyDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {"color": "100", "endpoint": "192.0.2.3", "state": "down", "instance": "r1", "severity": "warning"}
            exp_annotations:
              summary: "Policy 100 to 192.0.2.3 on r1 is down. Run epe-agent show policies."
  - interval: 1m
    input_series:
      - {series: 'epe_faults{instance="r1"}', values: 0 0 1x20}
    alert_rule_test:
      - {alertname: EPEFault, eval_time: 2m, exp_alerts: []}
      - alertname: EPEFault
        eval_time: 10m
        exp_alerts:
          - exp_labels: {"instance": "r1", "severity": "warning"}
            exp_annotations:
              summary: "The agent on r1 has a fault. Run epe-agent show."
  - interval: 1m
    input_series:
      - {series: 'epe_probe_state{instance="r1", color="100", endpoint="192.0.2.3", state="down"}', values: 0 0 1 0 1 0 1 0 1 0 1}
      - {series: 'epe_probe_state{instance="r1", color="100", endpoint="192.0.2.3", state="recovering"}', values: 0 0 0 1 0 1 0 1 0 1 0}
      - {series: 'epe_probe_state{instance="r1", color="200", endpoint="192.0.2.3", state="restarting"}', values: 1x10}
      - {series: 'epe_reflector_probes_total{instance="r1", result="rate_limited"}', values: 0 0 1+1x20}
      - {series: 'epe_reflector_probes_total{instance="r1", result="unknown"}', values: 0+1x22}
    alert_rule_test:
      - {alertname: EPESegmentListDead, eval_time: 2m, exp_alerts: []}
      - alertname: EPESegmentListDead
        eval_time: 10m
        exp_alerts:
          - exp_labels: {"color": "100", "endpoint": "192.0.2.3", "instance": "r1", "severity": "warning"}
            exp_annotations:
              summary: "A segment list of policy 100 to 192.0.2.3 on r1 fails its S-BFD probe. Run epe-agent show policies."
      - {alertname: EPEProbesUnanswered, eval_time: 2m, exp_alerts: []}
      - alertname: EPEProbesUnanswered
        eval_time: 10m
        exp_alerts:
          - exp_labels: {"instance": "r1", "result": "rate_limited", "severity": "warning"}
            exp_annotations:
              summary: "r1 leaves good S-BFD probes unanswered, so headends may avoid it. Run epe-agent show."
