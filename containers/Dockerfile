# From the repository's root:  docker build -f containers/Dockerfile -t msfem .
# BASE may be any image of the Debian family with Python 3.12 or 3.13, its headers and venv.
ARG BASE=python:3.13-slim-bookworm
# hadolint ignore=DL3006
FROM ${BASE}

# DOLFINx compiles its forms when it runs. Debian's archive keeps no old versions to pin.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends gcc libc6-dev \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 msfem \
    && install --directory --owner msfem /data

WORKDIR /opt/msfem
COPY pyproject.toml requirements-wheels.txt README.md LICENSE ./
COPY scripts/setup.sh scripts/
COPY configs configs
COPY src src
RUN PIP_NO_CACHE_DIR=1 scripts/setup.sh --runtime /opt/msfem/venv

ENV PATH=/opt/msfem/venv/bin:$PATH
USER 1000
WORKDIR /data
CMD ["msfem", "--help"]
