# BuildGrid's storage and scheduler, behind one port and under the empty instance name.
server:
  - !channel
    address: "0.0.0.0:50051"
    insecure-mode: true
authorization:
  method: none
monitoring:
  enabled: false
# Each job that a client waits for holds a thread.
thread-pool-size: 200

connections:
  - !sql-connection &database
    # The scheduler's notifications work only with this driver, which is no longer SQLAlchemy's default.
    connection-string: postgresql+psycopg2:///postgres
    pool-size: 20
storages:
  - !disk-storage &blobs
    path: /tmp/blobs
caches:
  - !lru-action-cache &results
    storage: *blobs
    max-cached-refs: 100000
    allow-updates: true
schedulers:
  - !sql-scheduler &scheduler
    sql: *database
    storage: *blobs
    action-cache: *results
    # A worker that has been silent for this many seconds loses its jobs to another.
    bot-session-keepalive-timeout: 30
    assigners:
      - !priority-age-assigner
        count: 1
        interval: 0.1
        # By default, a job that finds every worker busy is put aside for five seconds, which is longer than most compiles take.
        failure-backoff: 0.2

instances:
  - name: ""
    services:
      - !action-cache
        cache: *results
      - !execution
        scheduler: *scheduler
      - !cas
        storage: *blobs
      - !bytestream
        storage: *blobs
