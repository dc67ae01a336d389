# The library and the command, with gVisor as their one backend. From the checkout:
#   docker build -f deploy/Dockerfile -t fumehood .
ARG BASE=debian:trixie-slim

FROM $BASE AS build
RUN apt-get update && apt-get install --yes --no-install-recommends python3-pip ca-certificates
COPY hatch_build.py pyproject.toml README.md LICENSE /source/
COPY src /source/src
RUN python3 -m pip install --no-cache-dir --ignore-installed --root /installed /source

FROM $BASE
RUN apt-get update \
    && apt-get install --yes --no-install-recommends python3 ca-certificates \
        bubblewrap runsc mmdebstrap e2fsprogs squashfs-tools squashfs-tools-ng \
    && apt-get clean && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 1000 --create-home --home-dir /var/lib/fumehood fumehood
COPY --from=build /installed/usr/local /usr/local
ENV FUMEHOOD_HOME=/var/lib/fumehood/store
USER fumehood
WORKDIR /var/lib/fumehood
VOLUME /var/lib/fumehood
ENTRYPOINT ["fumehood"]
CMD ["doctor"]
