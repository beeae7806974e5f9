# Put the three secrets in a file named .env beside this one, then `docker compose up -d --build`:
#   for name in POSTGRES_PASSWORD BROKER_PASSWORD CELLFLEET_ADMIN_KEY; do echo "$name=$(openssl rand -hex 24)"; done > .env
# Add `--profile simulator` for a simulated fleet, and `--scale worker=N` for more workers.
# The settings of retention, e-mail and your company's sign-in go in .env too.

x-cellfleet: &cellfleet
  image: cellfleet:local
  pull_policy: never
  restart: unless-stopped
  init: true
  stop_grace_period: 15s
  depends_on:
    migrate: {condition: service_completed_successfully}

x-database: &database
  CELLFLEET_DATABASE_URL: postgresql://cellfleet:${POSTGRES_PASSWORD:?set it in .env}@postgres:5432/cellfleet

x-broker: &broker
  CELLFLEET_MQTT_URL: mqtt://cellfleet.backend:${BROKER_PASSWORD:?set it in .env}@broker:1883

x-admin: &admin
  CELLFLEET_ADMIN_KEY: ${CELLFLEET_ADMIN_KEY:?set it in .env}

x-mail: &mail
  CELLFLEET_PUBLIC_URL: ${CELLFLEET_PUBLIC_URL:-}
  CELLFLEET_SMTP_URL: ${CELLFLEET_SMTP_URL:-}
  CELLFLEET_MAIL_FROM: ${CELLFLEET_MAIL_FROM:-}

services:
  postgres:
    image: postgres:18
    restart: unless-stopped
    shm_size: 256m
    command:
      - postgres
      - --shared_buffers=512MB
      - --max_wal_size=4GB
      - --checkpoint_timeout=10min
      - --autovacuum_naptime=15s
      - --max_connections=200
      - --max_locks_per_transaction=512
      - --log_min_error_statement=panic
    environment:
      POSTGRES_USER: cellfleet
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    volumes: ["postgres:/var/lib/postgresql"]
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=cellfleet]
      interval: 2s
      retries: 60

  migrate:
    <<: *cellfleet
    # Only this service builds the image: builds of one tag that run side by side can fail.
    build: {context: ., dockerfile: deploy/Dockerfile}
    command: [migrate]
    restart: "no"
    environment: *database
    depends_on:
      postgres: {condition: service_healthy}

  broker:
    <<: *cellfleet
    hostname: broker
    command: [broker]
    environment:
      <<: [*database, *broker]
      CELLFLEET_HOST: 0.0.0.0
    ports: ["${LISTEN_ON:-127.0.0.1}:1883:1883"]
    volumes: ["broker:/var/lib/cellfleet"]

  receiver:
    <<: *cellfleet
    command: [receiver]
    environment:
      <<: [*database, *broker]

  worker:
    <<: *cellfleet
    command: [worker]
    environment:
      <<: [*database, *mail]
      CELLFLEET_RAW_RETENTION_DAYS: ${CELLFLEET_RAW_RETENTION_DAYS:-}
      CELLFLEET_ESTIMATE_RETENTION_DAYS: ${CELLFLEET_ESTIMATE_RETENTION_DAYS:-}
    volumes: ["kernels:/var/cache/cellfleet"]

  api:
    <<: *cellfleet
    command: [api]
    environment:
      <<: [*database, *broker, *admin, *mail]
      CELLFLEET_HOST: 0.0.0.0
      CELLFLEET_OIDC_ISSUER: ${CELLFLEET_OIDC_ISSUER:-}
      CELLFLEET_OIDC_CLIENT_ID: ${CELLFLEET_OIDC_CLIENT_ID:-}
      CELLFLEET_OIDC_CLIENT_SECRET: ${CELLFLEET_OIDC_CLIENT_SECRET:-}
      CELLFLEET_OIDC_NAME: ${CELLFLEET_OIDC_NAME:-}
    ports: ["${LISTEN_ON:-127.0.0.1}:8000:8000"]
    volumes: ["kernels:/var/cache/cellfleet"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request; urllib.request.urlopen('http://127.0.0.1:8000/readyz')"]
      interval: 5s
      retries: 24

  simulator:
    <<: *cellfleet
    profiles: [simulator]
    command: [simulate, --demo, --state-dir, /var/lib/cellfleet/vehicles]
    environment:
      <<: *admin
      CELLFLEET_URL: http://api:8000
      CELLFLEET_MQTT_URL: mqtt://broker:1883
    volumes: ["simulator:/var/lib/cellfleet"]
    depends_on:
      api: {condition: service_healthy}

volumes:
  postgres:
  broker:
  kernels:
  simulator:
