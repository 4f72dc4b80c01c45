# A server, eight clients, and a control service that places, runs rounds and prints the saving.
# A web server stands in for an origin: its files are under /web/ at client-1's ports.
#
#   CODEDCAST_LIBRARY     a folder of yours, as /path or ./path (default: 100 generated files)
#   CODEDCAST_CACHE_SIZE  each client's cache; try a quarter of the library (default: 25MiB)
#   CODEDCAST_PORT        where client-1's gateway appears on this host's loopback (default: 8080)
#   CODEDCAST_SITE_PORT   the same for client-1's web site (default: 8081)
#   CODEDCAST_STATUS_PORT and for the server's status page (default: 9460)

x-image: &image
  build:
    context: .
    args:
      BASE_IMAGE: ${CODEDCAST_BASE_IMAGE:-python:3.11-slim}
      PIP_NO_INDEX: ${CODEDCAST_OFFLINE:-0}
  read_only: true
  cap_drop: [ALL]

x-client: &client
  <<: *image
  restart: on-failure
  depends_on:
    server:
      condition: service_healthy
  environment:
    CODEDCAST_SERVER: server:7460
    CODEDCAST_TOKEN_FILE: /token/client.token
  entrypoint:
    - codedcast
    - client
    - --cache-size=${CODEDCAST_CACHE_SIZE:-25MiB}
    - --store=/data/store
    - --output=/data/output

services:
  # This fills its own volume only, never a library that you mount.
  sample:
    <<: *image
    entrypoint: [python3, -m, codedcast.sample, /library]
    volumes: ["library:/library"]

  origin:
    <<: *image
    depends_on:
      sample:
        condition: service_completed_successfully
    stop_signal: SIGINT
    entrypoint: [python3, -m, http.server, --directory, /www, "8000"]
    volumes: ["library:/www:ro"]

  server:
    <<: *image
    restart: on-failure
    depends_on:
      origin:
        condition: service_started
      sample:
        condition: service_completed_successfully
    command: >-
      serve /library --state /state --interface eth0 --metrics 0.0.0.0:9460
      --copy-client-token /token/client.token --origin web=http://origin:8000 --spool-size 200MB
    ports: ["127.0.0.1:${CODEDCAST_STATUS_PORT:-9460}:9460"]
    volumes:
      - ${CODEDCAST_LIBRARY:-library}:/library:ro
      - state:/state
      - token:/token
    healthcheck:
      test: [CMD, codedcast, status, --token-file, /state/admin.token]
      interval: 5s
      start_period: 1h # Hashing a large library takes a while.

  control:
    <<: *image
    depends_on:
      server:
        condition: service_healthy
    environment:
      CODEDCAST_SERVER: server:7460
      CODEDCAST_TOKEN_FILE: /state/admin.token
    entrypoint:
      - sh
      - -ec
      - |
        codedcast status --wait-clients 8 > /dev/null
        codedcast place --popularity zipf:0.6
        for seed in 1 2 3 4 5 6 7 8 9 10; do codedcast round --random --seed $$seed; done
        codedcast status
    volumes: ["state:/state:ro"]

  client-1:
    <<: *client
    command: --name client-1 --http 0.0.0.0:8080 --site 0.0.0.0:8081
    volumes: ["token:/token:ro", "client-1:/data"]
    ports:
      - 127.0.0.1:${CODEDCAST_PORT:-8080}:8080
      - 127.0.0.1:${CODEDCAST_SITE_PORT:-8081}:8081

  client-2:
    <<: *client
    command: --name client-2
    volumes: ["token:/token:ro", "client-2:/data"]

  client-3:
    <<: *client
    command: --name client-3
    volumes: ["token:/token:ro", "client-3:/data"]

  client-4:
    <<: *client
    command: --name client-4
    volumes: ["token:/token:ro", "client-4:/data"]

  client-5:
    <<: *client
    command: --name client-5
    volumes: ["token:/token:ro", "client-5:/data"]

  client-6:
    <<: *client
    command: --name client-6
    volumes: ["token:/token:ro", "client-6:/data"]

  client-7:
    <<: *client
    command: --name client-7
    volumes: ["token:/token:ro", "client-7:/data"]

  client-8:
    <<: *client
    command: --name client-8
    volumes: ["token:/token:ro", "client-8:/data"]

volumes:
  library:
  state:
  token:
  client-1:
  client-2:
  client-3:
  client-4:
  client-5:
  client-6:
  client-7:
  client-8:
