# Every extra, every backend's packages and netd's. From the checkout:
#   docker build -f deploy/server.Dockerfile -t fumehood-server .
ARG BASE=debian:trixie-slim

FROM $BASE AS build
RUN apt-get update && apt-get install --yes --no-install-recommends python3-pip ca-certificates
COPY hatch_build.py pyproject.toml README.md LICENSE /source/
COPY src /source/src
RUN python3 -m pip install --no-cache-dir --ignore-installed --root /installed '/source[all]'

FROM $BASE
RUN apt-get update \
    && apt-get install --yes --no-install-recommends python3 ca-certificates tini \
        bubblewrap runsc mmdebstrap e2fsprogs squashfs-tools squashfs-tools-ng iproute2 nftables \
        "qemu-system-$(dpkg --print-architecture | sed 's/amd64/x86/; s/arm64/arm/')" \
    && apt-get clean && rm -rf /var/lib/apt/lists/*
COPY --from=build /installed/usr/local /usr/local
ENV FUMEHOOD_HOME=/var/lib/fumehood/store
WORKDIR /var/lib/fumehood
VOLUME /var/lib/fumehood
# It stays root, for Firecracker's jailer and for cgroups. tini reaps what a sandbox's watchdog leaves.
ENTRYPOINT ["tini", "--", "fumehood"]
EXPOSE 8470
# It refuses to start until it is given FUMEHOOD_TLS_CERTIFICATE and FUMEHOOD_TLS_KEY, or FUMEHOOD_INSECURE_HTTP.
CMD ["serve", "--host", "0.0.0.0"]
