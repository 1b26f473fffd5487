# Any glibc image with python3 (3.11 or later) and its venv module will do.
ARG BASE_IMAGE=python:3.11-slim-bookworm

FROM ${BASE_IMAGE} AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ONLY_BINARY=:all:
WORKDIR /source
# The dependencies come first, so that an edit to relayd does not download them again.
COPY deploy/image/requirements.txt deploy/image/build-requirements.txt ./
RUN python3 -m venv /tools \
    && python3 -m venv --without-pip /opt/relayd \
    && /tools/bin/pip install --require-hashes -r build-requirements.txt \
    && /tools/bin/pip --python /opt/relayd/bin/python install --require-hashes -r requirements.txt
COPY pyproject.toml README.md ./
COPY relayd relayd
# With no index, this fails if the pins do not satisfy pyproject.toml.
RUN /tools/bin/hatchling build --target wheel \
    && /tools/bin/pip --python /opt/relayd/bin/python install --no-index dist/*.whl \
    && mkdir /empty

FROM ${BASE_IMAGE}
COPY --from=build /opt/relayd /opt/relayd
# A new volume takes its owner from the directory that it covers.
COPY --from=build --chown=10001:10001 /empty /var/cache/relayd
COPY --from=build --chown=10001:10001 /empty /run/relayd
ENV PATH=/opt/relayd/bin:$PATH RELAYD_CACHE_DIR=/var/cache/relayd
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
# Kernels are compiled at the first start, not here: they are built for the CPU that runs them.
VOLUME /var/cache/relayd
EXPOSE 50051 9464
HEALTHCHECK --interval=30s --timeout=10s --start-period=180s CMD ["relayd", "health"]
ENTRYPOINT ["relayd"]
CMD ["serve"]
