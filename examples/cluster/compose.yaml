# A BuildGrid cluster with two workers, to try remote execution on one machine:
#
#   docker compose up --detach
#   kbh build --config defconfig --remote-exec grpc://localhost:50051
#
# Whoever reaches that port can run commands on the workers, so it is published on the loopback address only.
services:
  grid:
    build:
      context: .
      target: grid
      args: [GRID_BASE, WORKER_BASE]
    init: true
    ports: ["127.0.0.1:${GRID_PORT-50051}:50051"]
    healthcheck:
      test: [CMD, bash, -c, ": < /dev/tcp/127.0.0.1/50051"]
      interval: 2s
      start_period: 2m
  worker:
    build:
      context: .
      target: worker
      args: [GRID_BASE, WORKER_BASE]
    init: true
    depends_on:
      grid:
        condition: service_healthy
    # Each job's input root is made here. On a container's own file system that can cost more than the compile.
    volumes: [/tmp]
    scale: 2
