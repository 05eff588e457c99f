# A scheduler and workers on a network of their own, over TLS. No port is published.
# DATA is the folder of inputs and outputs, CERTIFICATES that of make-certificates.sh, and
# OWNER the uid:gid that they belong to.
x-daskrecon: &daskrecon
  image: daskrecon
  # The image is built here. One of this name in a registry would be a stranger's.
  pull_policy: never
  init: true
  user: ${OWNER:?set OWNER to your uid:gid}
  networks: [cluster]
  # Passed on where they are set, for URLs.
  environment: [AWS_ENDPOINT_URL, AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, AWS_DEFAULT_REGION]
  volumes:
    - ${DATA:?set DATA to the folder of your files}:/data
    - ${CERTIFICATES:?set CERTIFICATES to the folder of certificates}:/tls:ro

services:
  scheduler:
    <<: *daskrecon
    # One service alone builds the image, as several would race for its tag.
    pull_policy: build
    build:
      context: ../..
      dockerfile: deploy/docker/Dockerfile
    command: [scheduler.sh, /tls, scheduler, --no-dashboard]

  worker:
    <<: *daskrecon
    command: [worker.sh, /tls, "tls://scheduler:8786", --nthreads, "2", --memory-limit, 4GiB]
    depends_on: [scheduler]
    deploy:
      replicas: 2

  client:
    <<: *daskrecon
    profiles: [client]
    # Puts the cluster's flags after the command that `docker compose run client` is given.
    entrypoint:
      - sh
      - -c
      - >-
        exec daskrecon "$$@" --scheduler tls://scheduler:8786 --min-workers 2 --wait 120
        --tls-ca-file /tls/ca.pem --tls-cert /tls/client.pem --tls-key /tls/client.key
      - daskrecon

networks:
  cluster:
    # No route leads out unless OFFLINE is false, as inputs and outputs behind URLs need.
    internal: ${OFFLINE:-true}
