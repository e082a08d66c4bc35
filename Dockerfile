# docker build -t popfem .
# docker run --rm --user "$(id -u):$(id -g)" -v "$PWD:/data" popfem run case.toml
# The pinned DOLFINx wheel is built for x86-64. Other processors run the image by emulation.
FROM --platform=linux/amd64 debian:13.1-slim

COPY scripts/system-packages.txt requirements/run.txt /opt/pins/
RUN apt-get update \
    && xargs -a /opt/pins/system-packages.txt \
        apt-get install -y --no-install-recommends ca-certificates python3 python3-venv python3-dev \
    && rm -rf /var/lib/apt/lists/*
RUN python3 -m venv /opt/popfem \
    && /opt/popfem/bin/pip install --no-cache-dir --no-deps -r /opt/pins/run.txt

COPY . /opt/source
RUN /opt/popfem/bin/pip install --no-cache-dir --no-deps --no-build-isolation /opt/source \
    && rm -rf /opt/source \
    && useradd --uid 1000 popfem \
    && install -d -o popfem /data

# HOME holds the compile cache, and must be writable under any --user.
ENV PATH=/opt/popfem/bin:/usr/bin:/bin HOME=/tmp
USER popfem
WORKDIR /data
ENTRYPOINT ["popfem"]
CMD ["--help"]
