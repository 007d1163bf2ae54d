# From the root of the repository: docker build -f docker/Dockerfile -t jaxcar .
FROM python:3.13-slim AS build
ENV PIP_NO_CACHE_DIR=1
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY jaxcar jaxcar
COPY docker/install.sh ./
RUN python -m pip wheel --no-deps --wheel-dir /wheel . && sh install.sh /wheel/*.whl /opt/jaxcar

FROM python:3.13-slim
COPY --from=build /opt/jaxcar /opt/jaxcar
# The cache is open to all, so that the image also runs under --user.
RUN useradd --uid 1000 jaxcar && install -d -o jaxcar /data && install -d -m 1777 /cache
ENV PATH=/opt/jaxcar/bin:$PATH JAXCAR_CACHE=/cache MPLCONFIGDIR=/tmp/matplotlib XDG_CACHE_HOME=/tmp/cache
USER 1000
WORKDIR /data
VOLUME ["/data", "/cache"]
ENTRYPOINT ["jaxcar"]
CMD ["--help"]
