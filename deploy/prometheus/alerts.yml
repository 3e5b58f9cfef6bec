groups:
  - name: fieldfleet
    rules:
      - alert: FieldfleetDown
        expr: up{job="fieldfleet"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The daemon does not answer."
          action: "Read `journalctl -u fieldfleet@NAME`; exit code 2 means a bad config."

      - alert: FieldfleetBrokerDisconnected
        expr: fieldfleet_broker_connected == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No readings can arrive."
          action: "Open /readyz, which names the cause."

      - alert: FieldfleetBrokerLostTheQueue
        expr: fieldfleet_broker_sessions_lost_total > 0 unless fieldfleet_broker_sessions_lost_total == fieldfleet_broker_sessions_lost_total offset 3h
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Readings that were sent while the daemon was away are lost."
          action: "Turn on the broker's persistence, or raise its session expiry."

      - alert: FieldfleetJournalNotWritable
        expr: fieldfleet_journal_writable == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Readings wait at the broker."
          action: "Free space on the disk of storage.dir before the broker's queue fills."

      - alert: FieldfleetStepsStalled
        expr: time() - fieldfleet_last_step_timestamp_seconds > 3 * fieldfleet_step_interval_seconds + 60
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The map is not being renewed."
          action: "Check the system clock and /healthz, then restart the service."

      - alert: FieldfleetStepsOverrun
        expr: rate(fieldfleet_step_overruns_total[15m]) > 0.2 * rate(fieldfleet_steps_total[15m])
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Steps take longer than clock.step."
          action: "Lengthen clock.step or enlarge area.pixel; the dashboard shows the slow phase."

      - alert: FieldfleetNoReadings
        expr: sum without (outcome) (increase(fieldfleet_readings_total{outcome="accepted"}[30m])) == 0 and fieldfleet_step_interval_seconds <= 900
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "No reading was accepted for half an hour."
          action: "Check the nodes, and that they publish under mqtt.prefix."

      - alert: FieldfleetQuantitySilent
        expr: increase(fieldfleet_readings_mapped_total{quantity!=""}[30m]) == 0 and ignoring (quantity) sum without (quantity) (increase(fieldfleet_readings_mapped_total[30m])) > 0 and ignoring (quantity) fieldfleet_step_interval_seconds <= 900
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "No reading of {{ $labels.quantity }} for half an hour, while others come."
          action: "Check its probes, and the log for values that were refused."

      - alert: FieldfleetReadingsNotUsed
        expr: sum without (outcome) (rate(fieldfleet_readings_total{outcome=~"too_late|future|outside_area"}[15m])) > 0.1 * sum without (outcome) (rate(fieldfleet_readings_total[15m]))
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Over a tenth of the readings are stored and not used."
          action: "See the outcome column of `fieldfleet export readings`; fix the clocks or raise clock.late."

      - alert: FieldfleetMessagesRefused
        expr: rate(fieldfleet_refused_total[15m]) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Messages are being dropped."
          action: "The log names the topic and cause; try one with `fieldfleet check --topic`."

      - alert: FieldfleetErrorTargetMissed
        expr: fieldfleet_plan_meets_target == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The fleet cannot reach the error asked for."
          action: "Add robots, or raise planning.max_mse."

      - alert: FieldfleetModelInconsistent
        expr: fieldfleet_innovation_ratio > 2 or fieldfleet_innovation_ratio < 0.5
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The readings{{ with $labels.quantity }} of {{ . }}{{ end }} disagree with the model's error bars."
          action: "Run `fieldfleet fit` on the state directory, and use that model."

      - alert: FieldfleetNodesInTrouble
        expr: fieldfleet_nodes{state=~"faulty|silent|stuck"} > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Some nodes are faulty, silent or stuck."
          action: "Find them in the live page's table, and service them."

      - alert: FieldfleetEvent
        expr: fieldfleet_events{state="confirmed"} > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: 'Sensors agree that something unusual is happening in {{ or $labels.quantity "the field" }}.'
          action: "See its place, peak and extent on the live page."

      - alert: FieldfleetSuspectSensor
        expr: fieldfleet_nodes{state="suspect"} > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "A sensor is either broken or beside a source, and nothing can tell which."
          action: "Go and look, then declare it good or bad on the control topic."

      - alert: FieldfleetCoverageHoles
        expr: fieldfleet_coverage_alert == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Parts of the area have no recent reading{{ with $labels.quantity }} of {{ . }}{{ end }}."
          action: "Route a vehicle through the holes on the live page, or set coverage.fill_robots."

      - alert: FieldfleetLimitExceeded
        expr: fieldfleet_threshold_alarm == 1
        for: 0m
        labels: {severity: critical}
        annotations:
          summary: '{{ or $labels.quantity "The field" }} is probably over threshold.limit.'
          action: "See where on the live page's chance map."

      - alert: FieldfleetCheckpointsFailing
        expr: increase(fieldfleet_checkpoint_failures_total[1h]) > 0
        for: 0m
        labels: {severity: warning}
        annotations:
          summary: "A checkpoint could not be written, so the journal is not being trimmed."
          action: "Free space on the disk of storage.dir."

      - alert: FieldfleetReloadFailed
        expr: fieldfleet_config_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The daemon runs on an older config than its file."
          action: "Run `fieldfleet check` on the file before the next restart."
