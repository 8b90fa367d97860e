# A gateway, Redis and a worker. Beside this file go models/stories/server, tls/cert.pem and tls/key.pem, which the
# user 1000 must be able to read.
#   docker compose run --rm --no-deps gateway user add clinic --users /data/users.json
#   docker compose up --detach --scale worker=2
name: ciphermax

x-ciphermax: &ciphermax
  build: { context: .., dockerfile: deploy/Dockerfile }
  init: true
  restart: unless-stopped
  depends_on: [redis]
  cap_drop: [ALL]
  # The default --grace, and the time to wind down.
  stop_grace_period: 35s

services:
  gateway:
    <<: *ciphermax
    command: >-
      serve --users /data/users.json --model /models/stories/server --redis redis://redis:6379
      --host 0.0.0.0 --port 8443 --tls-cert /tls/cert.pem --tls-key /tls/key.pem
    ports: ['443:8443']
    volumes: [data:/data, ./models:/models:ro, ./tls:/tls:ro]
    networks: [outer, inner]

  worker:
    <<: *ciphermax
    command: worker --redis redis://redis:6379 --model /models/stories/server
    volumes: [./models:/models:ro]
    networks: [inner]

  redis:
    image: redis:7
    command: [redis-server, --maxmemory, 4gb, --maxmemory-policy, noeviction, --save, '']
    restart: unless-stopped
    networks: [inner]

networks:
  outer:
  inner:
    internal: true

volumes:
  data:
