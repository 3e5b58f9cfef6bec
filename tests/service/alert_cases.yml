# For `promtool test rules`. In each case all is well for an hour, and then it is not.
rule_files: [../../deploy/prometheus/alerts.yml]

tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="fieldfleet"}', values: '1x60 0x120'}
    alert_rule_test:
      - {alertname: FieldfleetDown, eval_time: 55m, exp_alerts: []}
      - alertname: FieldfleetDown
        eval_time: 170m
        exp_alerts:
          - exp_labels: {severity: critical, job: fieldfleet}
            exp_annotations:
              summary: "The daemon does not answer."
              action: "Read `journalctl -u fieldfleet@NAME`; exit code 2 means a bad config."
  - interval: 1m
    input_series:
      - {series: 'fieldfleet_broker_connected', values: '1x60 0x120'}
    alert_rule_test:
      - {alertname: FieldfleetBrokerDisconnected, eval_time: 55m, exp_alerts: []}
      - alertname: FieldfleetBrokerDisconnected
        eval_time: 170m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "No readings can arrive."
              action: "Open /readyz, which names the cause."
  - interval: 1m
    input_series:
      - {series: 'fieldfleet_journal_writable', values: '1x60 0x120'}
    alert_rule_test:
      - {alertname: FieldfleetJournalNotWritable, eval_time: 55m, exp_alerts: []}
      - alertname: FieldfleetJournalNotWritable
        eval_time: 170m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "Readings wait at the broker."
              action: "Free space on the disk of storage.dir before the broker's queue fills."
  - interval: 1m
    input_series:
      - {series: 'fieldfleet_last_step_timestamp_seconds', values: '0+60x60 3600x120'}
      - {series: 'fieldfleet_step_interval_seconds', values: '1x180'}
    alert_rule_test:
      - {alertname: FieldfleetStepsStalled, eval_time: 55m, exp_alerts: []}
      - alertname: FieldfleetStepsStalled
        eval_time: 170m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "The map is not being renewed."
              action: "Check the system clock and /healthz, then restart the service."
  - interval: 1m
    input_series:
      - {series: 'fieldfleet_step_overruns_total', values: '0x60 0+30x120'}
      - {series: 'fieldfleet_steps_total', values: '0+60x180'}
    alert_rule_test:
      - {alertname: FieldfleetStepsOverrun, eval_time: 55m, exp_alerts: []}
      - alertname: FieldfleetStepsOverrun
        eval_time: 170m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "Steps take longer than clock.step."
              action: "Lengthen clock.step or enlarge area.pixel; the dashboard shows the slow phase."
  - interval: 1m
    input_series:
      - {series: 'fieldfleet_readings_total{outcome="accepted"}', values: '0+9x60 540x120'}
      - {series: 'fieldfleet_step_interval_seconds', values: '1x180'}
    alert_rule_test:
      - {alertname: FieldfleetNoReadings, eval_time: 55m, exp_alerts: []}
      - alertname: FieldfleetNoReadings
        eval_time: 170m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "No reading was accepted for half an hour."
              action: "Check the nodes, and that they publish under mqtt.prefix."
  - interval: 1m
    input_series:
      - {series: 'fieldfleet_readings_total{outcome="accepted"}', values: '0+9x180'}
      - {series: 'fieldfleet_readings_total{outcome="too_late"}', values: '0x60 0+5x120'}
    alert_rule_test:
      - {alertname: FieldfleetReadingsNotUsed, eval_time: 55m, exp_alerts: []}
      - alertname: FieldfleetReadingsNotUsed
        eval_time: 170m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "Over a tenth of the readings are stored and not used."
              action: "See the outcome column of `fieldfleet export readings`; fix the clocks or raise clock.late."
  - interval: 1m
    input_series:
      - {series: 'fieldfleet_refused_total', values: '0x60 0+60x120'}
    alert_rule_test:
      - {alertname: FieldfleetMessagesRefused, eval_time: 55m, exp_alerts: []}
      - alertname: FieldfleetMessagesRefused
        eval_time: 170m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "Messages are being dropped."
              action: "The log names the topic and cause; try one with `fieldfleet check --topic`."
  - interval: 1m
    input_series:
      - {series: 'fieldfleet_plan_meets_target', values: '1x60 0x120'}
    alert_rule_test:
      - {alertname: FieldfleetErrorTargetMissed, eval_time: 55m, exp_alerts: []}
      - alertname: FieldfleetErrorTargetMissed
        eval_time: 170m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "The fleet cannot reach the error asked for."
              action: "Add robots, or raise planning.max_mse."
  - interval: 1m
    input_series:
      - {series: 'fieldfleet_innovation_ratio', values: '1x60 3x120'}
    alert_rule_test:
      - {alertname: FieldfleetModelInconsistent, eval_time: 55m, exp_alerts: []}
      - alertname: FieldfleetModelInconsistent
        eval_time: 170m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "The readings disagree with the model's error bars."
              action: "Run `fieldfleet fit` on the state directory, and use that model."
  - interval: 1m
    input_series:
      - {series: 'fieldfleet_nodes{state="stuck"}', values: '0x60 1x120'}
    alert_rule_test:
      - {alertname: FieldfleetNodesInTrouble, eval_time: 55m, exp_alerts: []}
      - alertname: FieldfleetNodesInTrouble
        eval_time: 170m
        exp_alerts:
          - exp_labels: {severity: warning, state: stuck}
            exp_annotations:
              summary: "Some nodes are faulty, silent or stuck."
              action: "Find them in the live page's table, and service them."
  - interval: 1m
    input_series:
      - {series: 'fieldfleet_events{state="confirmed"}', values: '0x60 1x120'}
      - {series: 'fieldfleet_events{state="unconfirmed"}', values: '1x180'}
    alert_rule_test:
      - {alertname: FieldfleetEvent, eval_time: 55m, exp_alerts: []}
      - alertname: FieldfleetEvent
        eval_time: 65m
        exp_alerts:
          - exp_labels: {severity: warning, state: confirmed}
            exp_annotations:
              summary: "Sensors agree that something unusual is happening in the field."
              action: "See its place, peak and extent on the live page."
  - interval: 1m
    input_series:
      - {series: 'fieldfleet_nodes{state="suspect"}', values: '0x60 1x120'}
    alert_rule_test:
      - {alertname: FieldfleetSuspectSensor, eval_time: 70m, exp_alerts: []}
      - alertname: FieldfleetSuspectSensor
        eval_time: 170m
        exp_alerts:
          - exp_labels: {severity: warning, state: suspect}
            exp_annotations:
              summary: "A sensor is either broken or beside a source, and nothing can tell which."
              action: "Go and look, then declare it good or bad on the control topic."
  - interval: 1m
    input_series:
      - {series: 'fieldfleet_coverage_alert', values: '0x60 1x120'}
    alert_rule_test:
      - {alertname: FieldfleetCoverageHoles, eval_time: 55m, exp_alerts: []}
      - alertname: FieldfleetCoverageHoles
        eval_time: 170m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "Parts of the area have no recent reading."
              action: "Route a vehicle through the holes on the live page, or set coverage.fill_robots."
  - interval: 1m
    input_series:
      - {series: 'fieldfleet_threshold_alarm', values: '0x60 1x120'}
    alert_rule_test:
      - {alertname: FieldfleetLimitExceeded, eval_time: 55m, exp_alerts: []}
      - alertname: FieldfleetLimitExceeded
        eval_time: 170m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "The field is probably over threshold.limit."
              action: "See where on the live page's chance map."
  - interval: 1m
    input_series:
      - {series: 'fieldfleet_checkpoint_failures_total', values: '0x60 0+1x120'}
    alert_rule_test:
      - {alertname: FieldfleetCheckpointsFailing, eval_time: 55m, exp_alerts: []}
      - alertname: FieldfleetCheckpointsFailing
        eval_time: 170m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "A checkpoint could not be written, so the journal is not being trimmed."
              action: "Free space on the disk of storage.dir."
  - interval: 1m
    input_series:
      - {series: 'fieldfleet_config_last_reload_successful', values: '1x60 0x120'}
    alert_rule_test:
      - {alertname: FieldfleetReloadFailed, eval_time: 55m, exp_alerts: []}
      - alertname: FieldfleetReloadFailed
        eval_time: 170m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "The daemon runs on an older config than its file."
              action: "Run `fieldfleet check` on the file before the next restart."
  - interval: 1m
    input_series:
      - {series: 'fieldfleet_broker_sessions_lost_total', values: '0x60 1x120'}
    alert_rule_test:
      - {alertname: FieldfleetBrokerLostTheQueue, eval_time: 55m, exp_alerts: []}
      - alertname: FieldfleetBrokerLostTheQueue
        eval_time: 170m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "Readings that were sent while the daemon was away are lost."
              action: "Turn on the broker's persistence, or raise its session expiry."
  - interval: 1m
    input_series:
      - {series: 'fieldfleet_readings_mapped_total{quantity="temp"}', values: '0+5x180'}
      - {series: 'fieldfleet_readings_mapped_total{quantity="oxygen"}', values: '0+5x60 300x120'}
      - {series: 'fieldfleet_step_interval_seconds', values: '1x180'}
      - {series: 'fieldfleet_threshold_alarm{quantity="temp"}', values: '0x60 1x120'}
    alert_rule_test:
      - {alertname: FieldfleetQuantitySilent, eval_time: 55m, exp_alerts: []}
      - alertname: FieldfleetQuantitySilent
        eval_time: 170m
        exp_alerts:
          - exp_labels: {severity: warning, quantity: oxygen}
            exp_annotations:
              summary: "No reading of oxygen for half an hour, while others come."
              action: "Check its probes, and the log for values that were refused."
      - alertname: FieldfleetLimitExceeded
        eval_time: 170m
        exp_alerts:
          - exp_labels: {severity: critical, quantity: temp}
            exp_annotations:
              summary: "temp is probably over threshold.limit."
              action: "See where on the live page's chance map."
