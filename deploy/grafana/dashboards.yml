# For /etc/grafana/provisioning/dashboards/. Put fieldfleet.json in the path below.
apiVersion: 1
providers:
  - name: fieldfleet
    type: file
    options:
      path: /var/lib/grafana/dashboards/fieldfleet
