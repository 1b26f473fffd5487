# Any glibc image will do that has python3 3.11 with its venv module, and coreutils 8.31 or later.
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
# The wheel carries the proto and the C header, for `relayd interface`.
COPY proto proto
COPY include include
# With no index, this fails if the pins do not satisfy pyproject.toml.
RUN /tools/bin/hatchling build --target wheel \
    && /tools/bin/pip --python /opt/relayd/bin/python install --no-index dist/*.whl \
    && mkdir /empty
# Kernels for each family of CPUs that relayd/jit/llvm.py knows. The builder need not be one of them.
RUN case "$(uname -m)" in x86_64) cpus="x86-64-v3 x86-64-v4" ;; aarch64) cpus=generic ;; *) cpus= ;; esac \
    && package=$(/opt/relayd/bin/python -I -c 'import relayd; print(*relayd.__path__)') \
    && for cpu in $cpus; do \
        RELAYD_CACHE_DIR="$package/kernels" NUMBA_CPU_NAME="$cpu" NUMBA_CPU_FEATURES='' \
            /opt/relayd/bin/relayd compile || exit; \
    done

FROM ${BASE_IMAGE}
COPY --from=build /opt/relayd /opt/relayd
# A new volume takes its owner from the directory that it covers.
COPY --from=build --chown=10001:10001 /empty /var/cache/relayd
COPY --from=build --chown=10001:10001 /empty /run/relayd
# Only a CPU that the image has no kernels for uses the cache, or needs the long start period.
ENV PATH=/opt/relayd/bin:$PATH RELAYD_CACHE_DIR=/var/cache/relayd
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
EXPOSE 50051 9464
HEALTHCHECK --interval=30s --timeout=10s --start-period=180s CMD ["relayd", "health"]
# Process 1 would lose a SIGTERM that came before relayd had a handler. Blocked, it waits for one.
ENTRYPOINT ["env", "--block-signal=TERM", "relayd"]
CMD ["serve"]
