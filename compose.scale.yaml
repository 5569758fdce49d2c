# PostgreSQL, a server that only takes webhooks, and several workers that share a GPU.
# Without a GPU, take `FLAVOUR: cpu` and remove `resources`.
x-service: &service
  init: true
  restart: unless-stopped
  stop_grace_period: 1m
  env_file: secrets/testdecision.env
  environment:
    TESTDECISION_DATABASE_URL: postgres://testdecision:${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD to letters and digits}@database/testdecision
  depends_on:
    database:
      condition: service_healthy

services:
  database:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: testdecision
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD}
    healthcheck:
      test: pg_isready --host localhost --username testdecision
      interval: 2s
      retries: 30
    volumes:
      - database:/var/lib/postgresql/data

  server:
    <<: *service
    build: .
    image: testdecision:cpu
    command: serve --no-worker
    ports:
      - 127.0.0.1:8080:8080
    volumes:
      - ./secrets:/data/secrets:ro

  worker:
    <<: *service
    build:
      context: .
      args:
        FLAVOUR: cuda
    image: testdecision:cuda
    command: worker --listen 0.0.0.0:8080
    volumes:
      - cache:/data/cache
      - ./secrets:/data/secrets:ro
      - /var/run/docker.sock:/var/run/docker.sock
    deploy:
      replicas: 3
      resources:
        reservations:
          devices:
            - { driver: nvidia, count: 1, capabilities: [gpu] }

volumes:
  cache:
  database:
