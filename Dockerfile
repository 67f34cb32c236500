FROM mambaorg/micromamba:2 AS micromamba

FROM debian:bookworm-slim
COPY --from=micromamba /bin/micromamba /usr/local/bin/

# Apptainer mounts the user's home, whose own packages must not win over these.
ENV PATH=/opt/fem-sibia/bin:$PATH PYTHONNOUSERSITE=1 FEM_SIBIA_CACHE=/var/cache/fem-sibia

RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/*

COPY . /tmp/source
RUN cd /tmp/source \
    && PIP_NO_CACHE_DIR=1 micromamba create -y -r /tmp/mamba -p /opt/fem-sibia -f environment.yml \
    && rm -rf /tmp/source /tmp/mamba

RUN useradd --create-home --uid 1000 sibia \
    && install -d -o sibia -g sibia "$FEM_SIBIA_CACHE" /data
USER sibia
WORKDIR /data

# The demo compiles the kernels. Another user (docker run --user, Apptainer) works from a copy.
RUN fem-sibia demo -o /tmp/demo \
    && rm -rf /tmp/demo \
    && chmod -R a+rX "$FEM_SIBIA_CACHE"

ENTRYPOINT ["fem-sibia"]
CMD ["--help"]
