# From the repository's root: docker build -f deploy/docker/Dockerfile -t daskrecon .
# The full image has the compiler that ducc0 needs where it has no wheel.
FROM python:3.11 AS build
COPY pyproject.toml README.md LICENSE /source/
COPY daskrecon /source/daskrecon
ARG EXTRAS=s3,gcs,http
RUN python -m venv /opt/daskrecon && \
    /opt/daskrecon/bin/pip install --no-cache-dir "/source[$EXTRAS]"

FROM python:3.11-slim
COPY --from=build /opt/daskrecon /opt/daskrecon
COPY --chmod=755 deploy/hosts/scheduler.sh deploy/hosts/worker.sh /usr/local/bin/
# Any user may run the image, so nothing is written under a home or the installation.
ENV PATH=/opt/daskrecon/bin:$PATH HOME=/tmp NUMBA_CACHE_DIR=/tmp/numba
USER 1000:1000
WORKDIR /data
CMD ["daskrecon", "--help"]
