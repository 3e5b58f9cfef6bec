# Merge into /etc/prometheus/prometheus.yml, and put alerts.yml beside it.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: fieldfleet
    static_configs:
      # One target for each field: the http.listen of its config.
      - targets: ["127.0.0.1:9464"]
