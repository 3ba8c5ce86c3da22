# Holdfast on one machine, each part in its own container. docs/deploying.md is the guide.

x-hardened: &hardened
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: [no-new-privileges]

# Services wait for their servers by themselves, so nothing here depends on the order of starting.
x-service: &service
  <<: *hardened
  volumes: ["${HOLDFAST_SETTINGS:-./holdfast.toml}:/etc/holdfast.toml:ro"]
  stop_grace_period: 30s
  healthcheck:
    test: [CMD, /usr/local/bin/entrypoint, --probe, "127.0.0.1:7790"]
    interval: 10s

x-environment: &environment
  HOLDFAST_CONFIG: /etc/holdfast.toml
  HOLDFAST_POSTGRES__URL: postgres://holdfast:${POSTGRES_PASSWORD:?run ../secrets .env first}@postgres/holdfast
  HOLDFAST_REDIS__URL: redis://:${REDIS_PASSWORD}@redis
  OTEL_EXPORTER_OTLP_ENDPOINT: ${OTLP_ENDPOINT:-}

x-build: &build
  context: ../..
  dockerfile: deploy/Containerfile

services:
  edge:
    <<: *hardened
    image: ${HAPROXY_IMAGE:-haproxy:3.2-alpine}
    user: "65532:65532"
    command: [haproxy, -db, -f, /etc/haproxy.cfg]
    volumes: [./haproxy.cfg:/etc/haproxy.cfg:ro]
    ports: ["${EDGE:-127.0.0.1:7700}:7700"]
    healthcheck:
      test: [CMD, wget, -qO/dev/null, "http://127.0.0.1:7700/healthz"]
      interval: 10s

  ws-gateway:
    <<: *service
    image: ${IMAGES:-holdfast}/ws-gateway:${TAG:-latest}
    build: {<<: *build, args: {BINARY: ws-gateway}}
    deploy: {replicas: 2}
    networks: {default: {aliases: [gateways]}}
    environment:
      <<: *environment
      HOLDFAST_NATS__URL: nats://ws-gateway:${NATS_PASSWORD_WS_GATEWAY}@nats
      HOLDFAST_GATEWAY__LISTEN: 0.0.0.0:7700
      HOLDFAST_GATEWAY__METRICS_LISTEN: 0.0.0.0:7790
      HOLDFAST_AUTH__SIGNING_KEY: ${SIGNING_KEY}
      HOLDFAST_AUTH__ACCEPTED_KEYS: ${ACCEPTED_KEYS:-[]}
      HOLDFAST_LOBBIES__PIN_KEY: ${PIN_KEY}
    healthcheck:
      test: [CMD, /usr/local/bin/entrypoint, --probe, "127.0.0.1:7700"]
      interval: 10s

  heartbeat:
    <<: *service
    image: ${IMAGES:-holdfast}/heartbeat:${TAG:-latest}
    build: {<<: *build, args: {BINARY: heartbeat}}
    environment:
      <<: *environment
      HOLDFAST_NATS__URL: nats://heartbeat:${NATS_PASSWORD_HEARTBEAT}@nats
      HOLDFAST_HEARTBEAT__LISTEN: 0.0.0.0:7790

  log-keeper:
    <<: *service
    image: ${IMAGES:-holdfast}/log-keeper:${TAG:-latest}
    build: {<<: *build, args: {BINARY: log-keeper}}
    environment:
      <<: *environment
      HOLDFAST_NATS__URL: nats://log-keeper:${NATS_PASSWORD_LOG_KEEPER}@nats
      HOLDFAST_LOG__LISTEN: 0.0.0.0:7790
      HOLDFAST_LOBBIES__PIN_KEY: ${PIN_KEY}

  app-lifecycle:
    <<: *service
    image: ${IMAGES:-holdfast}/app-lifecycle:${TAG:-latest}
    build: {<<: *build, args: {BINARY: app-lifecycle}}
    environment:
      <<: *environment
      HOLDFAST_NATS__URL: nats://app-lifecycle:${NATS_PASSWORD_APP_LIFECYCLE}@nats
      HOLDFAST_APPS__LISTEN: 0.0.0.0:7790

  task-runner:
    <<: *service
    image: ${IMAGES:-holdfast}/task-runner:${TAG:-latest}
    build: {<<: *build, args: {BINARY: task-runner}}
    environment:
      <<: *environment
      HOLDFAST_NATS__URL: nats://task-runner:${NATS_PASSWORD_TASK_RUNNER}@nats
      HOLDFAST_TASKS__LISTEN: 0.0.0.0:7790
      HOLDFAST_LOBBIES__PIN_KEY: ${PIN_KEY}

  snapshot-controller:
    <<: *service
    image: ${IMAGES:-holdfast}/snapshot-controller:${TAG:-latest}
    build: {<<: *build, args: {BINARY: snapshot-controller}}
    environment:
      <<: *environment
      HOLDFAST_NATS__URL: nats://snapshot-controller:${NATS_PASSWORD_SNAPSHOT_CONTROLLER}@nats
      HOLDFAST_SANDBOXES__LISTEN: 0.0.0.0:7790
      HOLDFAST_LOBBIES__PIN_KEY: ${PIN_KEY}

  orphan-sweeper:
    <<: *service
    image: ${IMAGES:-holdfast}/orphan-sweeper:${TAG:-latest}
    build: {<<: *build, args: {BINARY: orphan-sweeper}}
    environment:
      <<: *environment
      HOLDFAST_NATS__URL: nats://orphan-sweeper:${NATS_PASSWORD_ORPHAN_SWEEPER}@nats
      HOLDFAST_SWEEPER__LISTEN: 0.0.0.0:7790
      HOLDFAST_LOBBIES__PIN_KEY: ${PIN_KEY}

  keepalive-manager:
    <<: *service
    image: ${IMAGES:-holdfast}/keepalive-manager:${TAG:-latest}
    build: {<<: *build, args: {BINARY: keepalive-manager}}
    environment:
      <<: *environment
      HOLDFAST_NATS__URL: nats://keepalive-manager:${NATS_PASSWORD_KEEPALIVE_MANAGER}@nats
      HOLDFAST_LOBBIES__LISTEN: 0.0.0.0:7790
      HOLDFAST_LOBBIES__PIN_KEY: ${PIN_KEY}

  wolf-health:
    <<: *service
    image: ${IMAGES:-holdfast}/wolf-health:${TAG:-latest}
    build: {<<: *build, args: {BINARY: wolf-health}}
    environment:
      <<: *environment
      HOLDFAST_NATS__URL: nats://wolf-health:${NATS_PASSWORD_WOLF_HEALTH}@nats
      HOLDFAST_WOLF__LISTEN: 0.0.0.0:7790

  # The operator's command: docker compose run --rm holdfast doctor
  holdfast:
    <<: *service
    profiles: [tools]
    image: ${IMAGES:-holdfast}/holdfast:${TAG:-latest}
    build: {<<: *build, args: {BINARY: holdfast}}
    restart: "no"
    environment:
      <<: *environment
      HOLDFAST_NATS__URL: nats://holdfast:${NATS_PASSWORD_HOLDFAST}@nats
      HOLDFAST_AUTH__SIGNING_KEY: ${SIGNING_KEY}
    healthcheck: {disable: true}

  nats:
    <<: *hardened
    image: ${NATS_IMAGE:-nats:2.15-alpine}
    command: [nats-server, --config, /etc/nats/nats.conf]
    volumes: [./nats.conf:/etc/nats/nats.conf:ro, ../nats:/etc/nats/users:ro, "nats:/data"]
    environment:
      NATS_PASSWORD_WS_GATEWAY: ${NATS_PASSWORD_WS_GATEWAY}
      NATS_PASSWORD_HEARTBEAT: ${NATS_PASSWORD_HEARTBEAT}
      NATS_PASSWORD_LOG_KEEPER: ${NATS_PASSWORD_LOG_KEEPER:?run ../secrets .env again}
      NATS_PASSWORD_APP_LIFECYCLE: ${NATS_PASSWORD_APP_LIFECYCLE}
      NATS_PASSWORD_TASK_RUNNER: ${NATS_PASSWORD_TASK_RUNNER}
      NATS_PASSWORD_SNAPSHOT_CONTROLLER: ${NATS_PASSWORD_SNAPSHOT_CONTROLLER}
      NATS_PASSWORD_ORPHAN_SWEEPER: ${NATS_PASSWORD_ORPHAN_SWEEPER}
      NATS_PASSWORD_KEEPALIVE_MANAGER: ${NATS_PASSWORD_KEEPALIVE_MANAGER}
      NATS_PASSWORD_WOLF_HEALTH: ${NATS_PASSWORD_WOLF_HEALTH}
      NATS_PASSWORD_HOLDFAST: ${NATS_PASSWORD_HOLDFAST}
    healthcheck:
      test: [CMD, wget, -qO/dev/null, "http://127.0.0.1:8222/healthz"]
      interval: 10s

  # It saves nothing, because nothing in it is needed after a restart.
  redis:
    <<: *hardened
    image: ${REDIS_IMAGE:-redis:7-alpine}
    user: "65532:65532"
    command: [sh, -c, 'exec redis-server --save "" --requirepass "$$REDISCLI_AUTH"']
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD}
    healthcheck:
      test: [CMD-SHELL, "redis-cli ping | grep -q PONG"]
      interval: 10s

  postgres:
    image: ${POSTGRES_IMAGE:-postgres:17-alpine}
    restart: unless-stopped
    command: [postgres, -c, max_connections=300]
    volumes: ["postgres:/var/lib/postgresql/data"]
    environment:
      POSTGRES_USER: holdfast
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD}
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, holdfast]
      interval: 10s

  # With --profile telemetry, and OTLP_ENDPOINT=http://collector:4318 in .env.
  collector:
    <<: *hardened
    profiles: [telemetry]
    image: ${COLLECTOR_IMAGE:-otel/opentelemetry-collector:0.135.0}
    volumes: [./collector.yaml:/etc/otelcol/config.yaml:ro]

  # It has no sign-in, so it is published on loopback whatever EDGE says.
  traces:
    <<: *hardened
    profiles: [telemetry]
    image: ${JAEGER_IMAGE:-jaegertracing/jaeger:2.10.0}
    ports: ["127.0.0.1:16686:16686"]

volumes:
  nats:
  postgres:
