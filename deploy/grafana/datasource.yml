# For /etc/grafana/provisioning/datasources/.
apiVersion: 1
datasources:
  - name: Prometheus for fieldfleet
    uid: fieldfleet-prometheus
    type: prometheus
    access: proxy
    url: http://127.0.0.1:9090
