apiVersion: 1
providers:
  - name: relayd
    type: file
    options:
      path: /etc/grafana/dashboards
