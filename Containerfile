# Both of p4k's images:
#   docker build -f Containerfile --target operator -t REGISTRY/p4k-operator:0.1.0 .
#   docker build -f Containerfile --target agent -t REGISTRY/p4k-agent:0.1.0 .
ARG RUST_IMAGE=docker.io/library/rust:1.95-bookworm
ARG BASE_IMAGE=docker.io/library/debian:bookworm-slim

FROM ${RUST_IMAGE} AS build
RUN apt-get update \
    && apt-get install --yes --no-install-recommends clang-19 libelf-dev make pkg-config zlib1g-dev
WORKDIR /src
COPY . .
# The CNI plugin runs on the node itself, whose C library is unknown, so it is static.
RUN cargo build --locked --release --workspace --bin p4k --bin p4k-operator --bin p4k-agent \
    && cargo rustc --locked --release --package p4k-cni --bin p4k-cni -- -Ctarget-feature=+crt-static \
    && mkdir /out \
    && cp target/release/p4k target/release/p4k-operator target/release/p4k-agent target/release/p4k-cni /out

# Not an image: `--target cli --output FOLDER` writes the command line there.
FROM scratch AS cli
COPY --from=build /out/p4k /

FROM ${BASE_IMAGE} AS agent
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libelf1 \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /out/p4k-agent /out/p4k-cni /usr/local/bin/
ENTRYPOINT ["p4k-agent"]

FROM ${BASE_IMAGE} AS operator
RUN apt-get update \
    && apt-get install --yes --no-install-recommends clang-19 \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /out/p4k-operator /usr/local/bin/
USER 65532:65532
ENTRYPOINT ["p4k-operator"]
