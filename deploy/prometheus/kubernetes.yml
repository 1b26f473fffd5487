# In place of prometheus.yml, for a Prometheus inside the cluster that may list and watch pods.
global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: relayd
    kubernetes_sd_configs:
      - role: pod
    relabel_configs:
      - action: keep
        source_labels:
          - __meta_kubernetes_pod_label_app_kubernetes_io_name
          - __meta_kubernetes_pod_container_port_name
        regex: relayd;metrics
      # An evicted pod may stay listed, and would share its successor's name.
      - action: drop
        source_labels: [__meta_kubernetes_pod_phase]
        regex: Failed|Succeeded
      # A relay keeps its name when its pod is replaced.
      - source_labels: [__meta_kubernetes_pod_node_name]
        target_label: instance
