# One image for every role. From the repository's root: docker build -f deploy/Dockerfile -t stacfuse .
FROM python:3.13-slim AS build
WORKDIR /source
COPY pyproject.toml requirements.lock README.md LICENSE ./
COPY fusion_core fusion_core
COPY catalogs catalogs
COPY flows flows
COPY stacfuse stacfuse
RUN python -m venv /opt/stacfuse && /opt/stacfuse/bin/pip install --no-cache-dir --constraint requirements.lock .

FROM python:3.13-slim
# rasterio's wheel expects libexpat from the system.
RUN apt-get update && apt-get install -y --no-install-recommends libexpat1 && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 10001 stacfuse
COPY --from=build /opt/stacfuse /opt/stacfuse
ENV PATH=/opt/stacfuse/bin:$PATH \
    NUMBA_CACHE_DIR=/home/stacfuse/.cache/numba \
    PREFECT_UI_STATIC_DIRECTORY=/home/stacfuse/.cache/prefect-ui \
    PREFECT_SERVER_ANALYTICS_ENABLED=false \
    DO_NOT_TRACK=1
USER 10001
WORKDIR /home/stacfuse
CMD ["stacfuse", "--help"]
