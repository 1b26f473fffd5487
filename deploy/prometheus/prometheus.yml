global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The alerts and the dashboard select this job, and tell relays apart by `instance`.
  - job_name: relayd
    static_configs:
      - targets: ["relayd:9464"]
