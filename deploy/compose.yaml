# A scheduler and workers on one host. They speak TLS, and no port is published. In this folder:
#
#   ./make-certificate.sh tls
#   export DATA=/data/study RUN_AS="$(id -u):$(id -g)"
#   docker compose up --build --detach --scale worker=8
#   docker compose run --rm client run /data/bids /data/out participant --cluster tls://scheduler:8786
name: dkiscale

x-common: &common
  image: dkiscale:0.2.0
  pull_policy: never
  init: true
  user: ${RUN_AS:?Set RUN_AS to the user and group that own the data, as in 1000:1000}
  working_dir: /tmp
  volumes:
    - type: bind
      source: ${DATA:?Set DATA to the folder that the containers will see as /data}
      target: /data
    - ./tls:/tls:ro
  environment:
    HOME: /tmp
    USER: dkiscale
    DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
    DASK_DISTRIBUTED__COMM__TLS__CA_FILE: /tls/tls.crt
    DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: /tls/tls.crt
    DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY: /tls/tls.key
    DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: /tls/tls.crt
    DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY: /tls/tls.key
    DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: /tls/tls.crt
    DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY: /tls/tls.key
    # Passed on from your shell, if set.
    AWS_ENDPOINT_URL:
    AWS_DEFAULT_REGION:
    AWS_ACCESS_KEY_ID:
    AWS_SECRET_ACCESS_KEY:
    AWS_SESSION_TOKEN:

services:
  scheduler:
    <<: *common
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    entrypoint: [dask, scheduler]
    command: [--protocol=tls, --port=8786, --no-dashboard, "--dashboard-address=127.0.0.1:0"]

  worker:
    <<: *common
    depends_on: [scheduler]
    restart: unless-stopped
    entrypoint: [dask, worker]
    command:
      - tls://scheduler:8786
      - --nthreads=1
      - --memory-limit=1.5GB
      - --no-dashboard
      - --dashboard-address=127.0.0.1:0
    deploy:
      replicas: 2
      resources:
        limits: { cpus: "1", memory: 1500M }

  client:
    <<: *common
    profiles: [client]
    depends_on: [worker]
