# docker build -t popfem .
# docker run --rm --user "$(id -u):$(id -g)" -v "$PWD:/data" popfem run case.toml
# Any image with micromamba and glibc serves as the base. scripts/try_container.sh builds and tries this file.
ARG BASE=mambaorg/micromamba:2
FROM ${BASE}

USER root
COPY environment.yml /opt/
RUN micromamba env create --yes --prefix /opt/popfem --file /opt/environment.yml \
    && micromamba clean --yes --force-pkgs-dirs

COPY . /opt/source
RUN /opt/popfem/bin/pip install --no-cache-dir --no-deps --no-build-isolation /opt/source \
    && rm -rf /opt/source \
    && install -d -o 1000 -g 1000 /data

# HOME holds the compile cache, and must be writable under any --user.
ENV PATH=/opt/popfem/bin:/usr/bin:/bin HOME=/tmp
USER 1000:1000
WORKDIR /data
ENTRYPOINT ["popfem"]
CMD ["--help"]
