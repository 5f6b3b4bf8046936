# Prometheus alert rules. They assume one fleet; docs/guides/runbook.md says what to do.
groups:
  - name: lowgear-controller
    rules:
      - alert: LowgearControllerDown
        expr: absent(lowgear_revision)
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The controller is not answering. The policy stays in force, but nothing re-plans."

      - alert: LowgearBalancerAgentDown
        expr: lowgear_agents{role="balancer", state="down"} > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "A balancer's agent is away. Its rules stay, but it no longer drops dead back ends."

      - alert: LowgearServerAgentDown
        expr: lowgear_agents{role="server", state="down"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A server's agent is away. `lowgear status` names it."

      - alert: LowgearWakeFailed
        # A host that wakes late sleeps no more until it is tested again, so that needs a look too.
        expr: max_over_time(lowgear_server_wake_failed[10m]) == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.server }} failed to wake, within the last 10 minutes. `lowgear status` says why."

      - alert: LowgearAssignmentRejected
        expr: lowgear_agents{state="rejected"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "An agent rejects its assignment. `lowgear status` gives its reason."

      - alert: LowgearRolledBack
        expr: lowgear_rolled_back == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The latest rollout failed and was undone. `lowgear status` says why."

      - alert: LowgearRolloutStuck
        # Under gears one rollout may follow another without a gap. Each has a new number.
        expr: >-
          lowgear_rollout_step{step="done"} == 0
          unless ignoring (step) changes(lowgear_rollout_number[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A rollout has not ended. `lowgear status` shows its step."

      - alert: LowgearUncertified
        expr: lowgear_certified == 0 and lowgear_paused == 0
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "The policy in force has no certificate for its fleet."

      - alert: LowgearPaused
        expr: lowgear_paused == 1
        for: 4h
        labels: {severity: info}
        annotations:
          summary: "The fleet is still held at full speed. `lowgear resume` ends that."

      - alert: LowgearOverloaded
        expr: lowgear_servers_guarding > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Load is well above the plan, and guards hold servers at full speed. Plan again."

      - alert: LowgearObjectiveMissed
        # Full speed may end a miss within a minute, and the plan still needs a look.
        expr: max_over_time(lowgear_objective_missed[10m]) == 1
        labels: {severity: warning}
        annotations:
          summary: "More requests of {{ $labels.kind }} {{ $labels.name }} were late than its objective allows, within the last 10 minutes. See `lowgear status`."

      - alert: LowgearObjectiveMissedAtFullSpeed
        expr: lowgear_objectives_missed_at_full_speed > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "An objective is still missed with its servers at full speed, so the cause is not CPU speed. `lowgear status` names it."

      - alert: LowgearDrift
        expr: lowgear_drift > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The observed {{ $labels.kind }} differs from the plan, so objectives may not hold."

      - alert: LowgearCertificateExpiring
        expr: lowgear_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "A TLS certificate in use runs out within 14 days. Renew it."

  - name: lowgear-agents
    rules:
      - alert: LowgearAgentDisconnected
        expr: lowgear_agent_connected == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach the controller. Its log says why."

      - alert: LowgearAgentWarning
        expr: lowgear_agent_warnings > 0
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} reports a problem. `lowgear status` shows it."

      - alert: LowgearBackendDown
        expr: >-
          min by (application, server) (lowgear_agent_backend_healthy) == 0
          unless on (server) lowgear_server_asleep
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.application }} on {{ $labels.server }} fails its health check."

      - alert: LowgearApplicationDown
        expr: max by (instance, application) (lowgear_agent_backend_healthy) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "No back end of {{ $labels.application }} answers {{ $labels.instance }}."

      - alert: LowgearConntrackFilling
        expr: lowgear_agent_conntrack_entries / lowgear_agent_conntrack_entries_limit >= 0.7
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The connection-tracking table of {{ $labels.instance }} is {{ $value | humanizePercentage }} full. A full one drops new connections."

      - alert: LowgearMasqueradePortsRunningOut
        expr: >-
          lowgear_agent_backend_masquerade_ports
          / ignoring (application, server) group_left lowgear_agent_masquerade_ports_limit >= 0.7
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} uses {{ $value | humanizePercentage }} of its ports towards {{ $labels.application }} on {{ $labels.server }}."
