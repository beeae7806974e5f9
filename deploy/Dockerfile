# From the repository's root: docker build -f deploy/Dockerfile -t cellfleet:local .
FROM python:3.12-slim AS build
RUN pip install --no-cache-dir uv==0.13.15
ENV UV_PROJECT_ENVIRONMENT=/opt/cellfleet UV_COMPILE_BYTECODE=1 UV_LINK_MODE=copy UV_PYTHON_DOWNLOADS=never
WORKDIR /source
COPY pyproject.toml uv.lock README.md ./
COPY cellfleet/__init__.py cellfleet/
RUN uv sync --frozen --no-dev --extra neware --no-install-project
COPY cellfleet cellfleet
RUN uv sync --frozen --no-dev --extra neware --no-editable

FROM python:3.12-slim
RUN useradd --uid 10001 --no-create-home --home-dir /var/lib/cellfleet cellfleet \
    && install -d -o cellfleet -g cellfleet -m 700 /var/lib/cellfleet /var/cache/cellfleet
COPY --from=build /opt/cellfleet /opt/cellfleet
ENV PATH=/opt/cellfleet/bin:$PATH CELLFLEET_DATA_DIR=/var/lib/cellfleet XDG_CACHE_HOME=/var/cache/cellfleet \
    OPENBLAS_NUM_THREADS=1
USER 10001
EXPOSE 8000 1883
ENTRYPOINT ["cellfleet"]
CMD ["serve", "--host", "0.0.0.0"]
