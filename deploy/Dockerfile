# From the repository's root:
#   docker buildx build -f deploy/Dockerfile --platform linux/amd64,linux/arm64 -t IMAGE --push .
# With --build-arg BINARY=prebuilt, nothing is pulled or compiled. The image then takes
# dist/ARCH/swirls-proxy (a static build) and dist/ca-certificates.crt.
ARG BINARY=source
ARG RUST_IMAGE=docker.io/library/rust:1.95-bookworm

# hadolint ignore=DL3006
FROM ${RUST_IMAGE} AS source
WORKDIR /build
COPY Cargo.toml Cargo.lock ./
COPY .cargo .cargo
COPY src src
RUN cargo build-static \
    && mkdir /out \
    && cp target/release/swirls-proxy /etc/ssl/certs/ca-certificates.crt /out

FROM scratch AS prebuilt
ARG TARGETARCH
COPY dist/${TARGETARCH}/swirls-proxy dist/ca-certificates.crt /out/

# The default is repeated because buildah 1.28 overlooks an ARG's when it picks the stages to build.
# hadolint ignore=DL3006
FROM ${BINARY:-source} AS binary

FROM scratch
LABEL org.opencontainers.image.title="swirls-proxy" \
      org.opencontainers.image.description="A sidecar that attaches Swirls access tokens to an app's calls" \
      org.opencontainers.image.licenses="Apache-2.0"
COPY --from=binary --chmod=0555 /out/swirls-proxy /usr/local/bin/swirls-proxy
COPY --from=binary /out/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
ENV PATH=/usr/local/bin
USER 65532:65532
ENTRYPOINT ["/usr/local/bin/swirls-proxy"]
