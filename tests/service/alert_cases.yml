# For `promtool test rules`. In each case all is well for an hour, and then it is not.
rule_files: [../../deploy/prometheus/alerts.yml]

tests:
  - input_series:
      - {series: 'up{job="fieldfleet"}', values: '1x60 0x120'}
    alert_rule_test: [{alertname: FieldfleetDown, eval_time: 55m, exp_alerts: []}]
    promql_expr_test:
      - expr: count(ALERTS{alertname="FieldfleetDown", alertstate="firing"})
        eval_time: 170m
        exp_samples: [{value: 1}]
  - input_series:
      - {series: 'fieldfleet_broker_connected', values: '1x60 0x120'}
    alert_rule_test: [{alertname: FieldfleetBrokerDisconnected, eval_time: 55m, exp_alerts: []}]
    promql_expr_test:
      - expr: count(ALERTS{alertname="FieldfleetBrokerDisconnected", alertstate="firing"})
        eval_time: 170m
        exp_samples: [{value: 1}]
  - input_series:
      - {series: 'fieldfleet_journal_writable', values: '1x60 0x120'}
    alert_rule_test: [{alertname: FieldfleetJournalNotWritable, eval_time: 55m, exp_alerts: []}]
    promql_expr_test:
      - expr: count(ALERTS{alertname="FieldfleetJournalNotWritable", alertstate="firing"})
        eval_time: 170m
        exp_samples: [{value: 1}]
  - input_series:
      - {series: 'fieldfleet_last_step_timestamp_seconds', values: '0+60x60 3600x120'}
      - {series: 'fieldfleet_step_interval_seconds', values: '1x180'}
    alert_rule_test: [{alertname: FieldfleetStepsStalled, eval_time: 55m, exp_alerts: []}]
    promql_expr_test:
      - expr: count(ALERTS{alertname="FieldfleetStepsStalled", alertstate="firing"})
        eval_time: 170m
        exp_samples: [{value: 1}]
  - input_series:
      - {series: 'fieldfleet_step_overruns_total', values: '0x60 0+30x120'}
      - {series: 'fieldfleet_steps_total', values: '0+60x180'}
    alert_rule_test: [{alertname: FieldfleetStepsOverrun, eval_time: 55m, exp_alerts: []}]
    promql_expr_test:
      - expr: count(ALERTS{alertname="FieldfleetStepsOverrun", alertstate="firing"})
        eval_time: 170m
        exp_samples: [{value: 1}]
  - input_series:
      - {series: 'fieldfleet_readings_total{outcome="accepted"}', values: '0+9x60 540x120'}
      - {series: 'fieldfleet_step_interval_seconds', values: '1x180'}
    alert_rule_test: [{alertname: FieldfleetNoReadings, eval_time: 55m, exp_alerts: []}]
    promql_expr_test:
      - expr: count(ALERTS{alertname="FieldfleetNoReadings", alertstate="firing"})
        eval_time: 170m
        exp_samples: [{value: 1}]
  - input_series:
      - {series: 'fieldfleet_readings_total{outcome="accepted"}', values: '0+9x180'}
      - {series: 'fieldfleet_readings_total{outcome="too_late"}', values: '0x60 0+5x120'}
    alert_rule_test: [{alertname: FieldfleetReadingsNotUsed, eval_time: 55m, exp_alerts: []}]
    promql_expr_test:
      - expr: count(ALERTS{alertname="FieldfleetReadingsNotUsed", alertstate="firing"})
        eval_time: 170m
        exp_samples: [{value: 1}]
  - input_series:
      - {series: 'fieldfleet_refused_total', values: '0x60 0+60x120'}
    alert_rule_test: [{alertname: FieldfleetMessagesRefused, eval_time: 55m, exp_alerts: []}]
    promql_expr_test:
      - expr: count(ALERTS{alertname="FieldfleetMessagesRefused", alertstate="firing"})
        eval_time: 170m
        exp_samples: [{value: 1}]
  - input_series:
      - {series: 'fieldfleet_plan_meets_target', values: '1x60 0x120'}
    alert_rule_test: [{alertname: FieldfleetErrorTargetMissed, eval_time: 55m, exp_alerts: []}]
    promql_expr_test:
      - expr: count(ALERTS{alertname="FieldfleetErrorTargetMissed", alertstate="firing"})
        eval_time: 170m
        exp_samples: [{value: 1}]
  - input_series:
      - {series: 'fieldfleet_innovation_ratio', values: '1x60 3x120'}
    alert_rule_test: [{alertname: FieldfleetModelInconsistent, eval_time: 55m, exp_alerts: []}]
    promql_expr_test:
      - expr: count(ALERTS{alertname="FieldfleetModelInconsistent", alertstate="firing"})
        eval_time: 170m
        exp_samples: [{value: 1}]
  - input_series:
      - {series: 'fieldfleet_nodes{state="stuck"}', values: '0x60 1x120'}
    alert_rule_test: [{alertname: FieldfleetNodesInTrouble, eval_time: 55m, exp_alerts: []}]
    promql_expr_test:
      - expr: count(ALERTS{alertname="FieldfleetNodesInTrouble", alertstate="firing"})
        eval_time: 170m
        exp_samples: [{value: 1}]
  - input_series:
      - {series: 'fieldfleet_coverage_alert', values: '0x60 1x120'}
    alert_rule_test: [{alertname: FieldfleetCoverageHoles, eval_time: 55m, exp_alerts: []}]
    promql_expr_test:
      - expr: count(ALERTS{alertname="FieldfleetCoverageHoles", alertstate="firing"})
        eval_time: 170m
        exp_samples: [{value: 1}]
  - input_series:
      - {series: 'fieldfleet_threshold_alarm', values: '0x60 1x120'}
    alert_rule_test: [{alertname: FieldfleetLimitExceeded, eval_time: 55m, exp_alerts: []}]
    promql_expr_test:
      - expr: count(ALERTS{alertname="FieldfleetLimitExceeded", alertstate="firing"})
        eval_time: 170m
        exp_samples: [{value: 1}]
  - input_series:
      - {series: 'fieldfleet_checkpoint_failures_total', values: '0x60 0+1x120'}
    alert_rule_test: [{alertname: FieldfleetCheckpointsFailing, eval_time: 55m, exp_alerts: []}]
    promql_expr_test:
      - expr: count(ALERTS{alertname="FieldfleetCheckpointsFailing", alertstate="firing"})
        eval_time: 170m
        exp_samples: [{value: 1}]
  - input_series:
      - {series: 'fieldfleet_config_last_reload_successful', values: '1x60 0x120'}
    alert_rule_test: [{alertname: FieldfleetReloadFailed, eval_time: 55m, exp_alerts: []}]
    promql_expr_test:
      - expr: count(ALERTS{alertname="FieldfleetReloadFailed", alertstate="firing"})
        eval_time: 170m
        exp_samples: [{value: 1}]
