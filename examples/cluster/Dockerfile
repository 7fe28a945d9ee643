# The two kinds of container of compose.yaml.
ARG GRID_BASE=debian:bookworm-slim
ARG WORKER_BASE=debian:unstable-slim

# BuildGrid, with the PostgreSQL server that its scheduler needs.
FROM $GRID_BASE AS grid
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates postgresql python3-venv \
    && rm -rf /var/lib/apt/lists/*
RUN python3 -m venv /opt/buildgrid && /opt/buildgrid/bin/pip install --no-cache-dir --no-compile 'buildgrid[database]==0.4.4'
COPY grid.yml start-grid /opt/buildgrid/
USER postgres
CMD ["/opt/buildgrid/start-grid"]

# A worker has no compiler: kbh sends the toolchain with each job.
FROM $WORKER_BASE AS worker
RUN apt-get update && apt-get install -y --no-install-recommends buildbox && rm -rf /var/lib/apt/lists/*
COPY start-worker /usr/local/bin/
USER nobody
CMD ["start-worker"]
