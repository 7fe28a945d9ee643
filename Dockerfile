# An image with kbh and all that a kernel build needs. It runs under `docker run` with no options, as any user.
#
#   docker build -t kbh .
#   docker run --rm -u "$(id -u):$(id -g)" -v "$PWD:/work" kbh kbh build -C linux --config defconfig
ARG RUST_IMAGE=rust:1.95-bookworm
ARG BASE_IMAGE=debian:bookworm-slim

FROM $RUST_IMAGE AS build
COPY . /kbh
RUN cargo install --locked --path /kbh/cli --root /installed

FROM $BASE_IMAGE
# Cross compilers and the like, such as "gcc-aarch64-linux-gnu pahole".
ARG PACKAGES=
RUN apt-get update \
    && apt-get install -y --no-install-recommends \
        build-essential bc bison ca-certificates cpio flex git kmod libelf-dev libssl-dev xz-utils $PACKAGES \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /installed/bin/kbh /usr/local/bin/kbh
# The store is kept with the sources, so that it outlives the container.
ENV KBH_STORE=/work/kbh-store
WORKDIR /work
