# relayd, Prometheus and Grafana on one host, published on loopback only.
name: relayd

x-confined: &confined
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

services:
  relayd:
    <<: *confined
    build: ..
    image: relayd:1.3.0
    environment:
      # Every interface of the container: the ports below decide who else can reach it.
      RELAYD_LISTEN: 0.0.0.0:50051
      RELAYD_METRICS_LISTEN: 0.0.0.0:9464
      RELAYD_ALLOW_PLAINTEXT: "true"
    ports: ["127.0.0.1:50051:50051", "127.0.0.1:9464:9464"]
    mem_limit: 1g
    stop_grace_period: 15s

  prometheus:
    <<: *confined
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    <<: *confined
    image: grafana/grafana:12.3.1
    environment:
      # Anyone on this host may look. There is no administrator, and so no default password.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/relayd.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    tmpfs: [/tmp]

volumes:
  prometheus:
  grafana:
