# A scheduler and workers on a network of their own, over TLS. No port is published.
# DATA is the folder of inputs and outputs, CERTIFICATES that of make-certificates.sh, and
# OWNER the uid:gid that they belong to.
x-daskrecon: &daskrecon
  image: daskrecon
  build:
    context: ../..
    dockerfile: deploy/docker/Dockerfile
  init: true
  user: ${OWNER:?set OWNER to your uid:gid}
  networks: [cluster]
  volumes:
    - ${DATA:?set DATA to the folder of your files}:/data
    - ${CERTIFICATES:?set CERTIFICATES to the folder of certificates}:/tls:ro

services:
  scheduler:
    <<: *daskrecon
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
    internal: true
