# From the root of the source tree: docker build -f deploy/Dockerfile -t dkiscale:0.2.0 .
FROM python:3.12.11-slim-bookworm

COPY deploy/requirements.lock /opt/dkiscale/
RUN pip install --no-cache-dir --require-hashes -r /opt/dkiscale/requirements.lock

COPY pyproject.toml README.md LICENSE /opt/dkiscale/
COPY dkiscale /opt/dkiscale/dkiscale
RUN pip install --no-cache-dir --no-index --no-build-isolation "/opt/dkiscale[all]"
RUN useradd --create-home --uid 1000 dkiscale

# Kernels are compiled for the processor that runs them, so the image holds none. Each user's go to
# their own cache folder.
USER 1000
WORKDIR /home/dkiscale
ENTRYPOINT ["dkiscale"]
CMD ["--help"]
