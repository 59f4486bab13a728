# A whole market: `docker compose up`, then open http://127.0.0.1:8080. See docs/containers.md.
name: tes-mqtt

x-unprivileged: &unprivileged
  user: "10001:10001"
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges"]
  init: true
  logging:
    driver: json-file
    options: { max-size: 10m }

x-participant: &participant
  <<: *unprivileged
  # Built by `setup`. No registry is ever asked for it.
  image: &image ${TES_MQTT_IMAGE:-localhost/tes-mqtt:compose}
  pull_policy: never
  restart: unless-stopped
  networks: [market]
  tmpfs: ["/tmp:mode=1777"]
  depends_on:
    setup: { condition: service_completed_successfully }
    broker: { condition: service_healthy }
  healthcheck:
    test: [CMD, python3, /opt/tes-mqtt/compose/healthcheck.py]
    interval: 10s
    timeout: 8s
    start_period: 60s

services:
  # The registrar: the one container that sees every volume, so it has no network and soon ends.
  setup:
    <<: *unprivileged
    image: *image
    pull_policy: build
    build:
      context: .
      args:
        PYTHON_IMAGE: ${TES_MQTT_PYTHON_IMAGE:-docker.io/library/python:3.11.14-slim-bookworm}
    entrypoint: [python3, /opt/tes-mqtt/compose/set_up.py]
    command:
      - --proofs
      - --devices=${TES_MQTT_DEVICES:-20}
      - --suppliers=${TES_MQTT_SUPPLIERS:-5}
      - --cycle-seconds=${TES_MQTT_CYCLE_SECONDS:-10}
    network_mode: none
    tmpfs: ["/tmp:mode=1777"]
    volumes:
      - registrar:/market/registrar
      - broker:/market/broker
      - coordinator:/market/coordinator
      - aggregator:/market/aggregator
      - devices:/market/devices

  broker:
    <<: *unprivileged
    image: ${TES_MQTT_MOSQUITTO_IMAGE:-docker.io/library/eclipse-mosquitto:2.0.22}
    working_dir: /market/broker
    entrypoint: [mosquitto]
    command: [-c, mosquitto.conf]
    restart: unless-stopped
    networks: [market]
    volumes:
      - type: volume
        source: broker
        target: /market/broker
        read_only: true
        # Or Docker gives the still empty volume to root, who owns the working folder that it made.
        volume: { nocopy: true }
    # The image declares these as volumes. Nothing is written to them.
    tmpfs: [/mosquitto/data, /mosquitto/log]
    depends_on:
      setup: { condition: service_completed_successfully }
    healthcheck:
      test:
        - CMD-SHELL
        - >-
          mosquitto_sub -h localhost -p 8883 -t tes/compose/open -E -W 5
          --cafile tls/ca.pem --cert tls/health.pem --key tls/health.pem
      interval: 10s
      timeout: 8s
      start_period: 30s

  coordinator:
    <<: *participant
    command: [run, /market/coordinator, --dashboard, "0.0.0.0:8080"]
    environment:
      # Without a list, a dashboard on 0.0.0.0 answers any name, and so any site that points one at it.
      TES_MQTT_DASHBOARD_HOST: coordinator ${TES_MQTT_DASHBOARD_HOST:-}
    networks: [market, dashboard]
    ports: ["127.0.0.1:${TES_MQTT_DASHBOARD_PORT:-8080}:8080"]
    volumes: ["coordinator:/market/coordinator"]

  aggregator:
    <<: *participant
    command: [run, /market/aggregator, --dashboard, "8080"]
    volumes: ["aggregator:/market/aggregator"]

  fleet:
    <<: *participant
    command: [run, /market/devices, --dashboard, "8080"]
    volumes: ["devices:/market/devices"]

networks:
  market:
    internal: true
  # An internal network cannot publish a port.
  dashboard: {}

volumes:
  registrar: {}
  broker: {}
  coordinator: {}
  aggregator: {}
  devices: {}
