# From the repository's root:  docker build -f containers/Dockerfile -t msfem .
# BASE may be any image with glibc and bash that has micromamba, mamba or conda on its PATH.
ARG BASE=condaforge/miniforge3:latest
# hadolint ignore=DL3006
FROM ${BASE}

USER 0
WORKDIR /opt/msfem
COPY environment.yml pyproject.toml README.md LICENSE ./
COPY scripts/setup.sh scripts/
COPY configs configs
COPY src src
# The environment brings the C compiler with which DOLFINx compiles its forms.
RUN CONDA_PKGS_DIRS=/tmp/packages PIP_NO_CACHE_DIR=1 scripts/setup.sh --runtime /opt/msfem/venv \
    && rm -rf /tmp/packages \
    && useradd --create-home --non-unique --uid 1000 msfem \
    && install --directory --owner msfem /data

ENV PATH=/opt/msfem/venv/bin:$PATH
USER 1000
WORKDIR /data
CMD ["msfem", "--help"]
