# One server with SQLite and a worker inside it. docs/server.md says what goes into secrets/.
services:
  server:
    build: .
    image: testdecision:cpu
    init: true
    restart: unless-stopped
    stop_grace_period: 1m
    env_file: secrets/testdecision.env
    ports:
      - 127.0.0.1:8080:8080
    volumes:
      - data:/data
      - ./secrets:/data/secrets:ro
      # For starting sandboxes. They do not get it themselves.
      - /var/run/docker.sock:/var/run/docker.sock

volumes:
  data:
