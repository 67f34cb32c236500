# The wheels of DOLFINx and ROBEX are for x86-64 alone.
FROM --platform=linux/amd64 python:3.12-slim-bookworm

# Forms, and kernels for a processor other than the build machine's, are compiled at run time.
# gmsh links to the other libraries.
RUN apt-get update \
    && apt-get install -y --no-install-recommends gcc libc6-dev \
        libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1 \
    && rm -rf /var/lib/apt/lists/*

COPY . /tmp/source
RUN pip install --no-cache-dir -c /tmp/source/constraints.txt "/tmp/source[wheels,all]" \
    && rm -rf /tmp/source

ENV FEM_SIBIA_CACHE=/var/cache/fem-sibia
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
