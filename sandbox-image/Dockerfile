# The product passes its own BASE where no registry answers.
ARG BASE=python:3.12-slim
FROM ${BASE}
USER root

# The operator's certificates, so that installs work behind a proxy that signs with its own.
COPY certificates.pem tools.txt /opt/testdecision/
ENV SSL_CERT_FILE=/opt/testdecision/certificates.pem \
    PIP_CERT=/opt/testdecision/certificates.pem \
    GIT_SSL_CAINFO=/opt/testdecision/certificates.pem

# For git dependencies. Few projects have one, so a Debian mirror that is out of reach stops no build.
RUN if ! command -v git && command -v apt-get; then \
        apt-get update --quiet -o Acquire::http::Timeout=10 -o Acquire::Retries=0 \
        && apt-get install --yes --quiet --no-install-recommends git; \
        rm -rf /var/lib/apt/lists/*; \
    fi

# The official images come without bytecode, and no run can write any. A file that does not compile
# is no reason to stop.
RUN python3 -m compileall -qq -j 0 -x '/(site-packages|tests?)/' \
    "$(python3 -c 'import sysconfig; print(sysconfig.get_path("stdlib"))')" || true

# Tools live apart from the project's environment, where they could clash with its pins.
# Packages that the base image brings stay importable. Every environment needs pytest and
# Coverage.py, and a project that pins other versions replaces these.
ARG PIP_INDEX_URL
RUN python3 -m venv /opt/env \
    && /opt/env/bin/python -m pip install --quiet --no-cache-dir --disable-pip-version-check \
        pytest 'coverage[toml]' \
    && python3 -c 'import site; print(*site.getsitepackages(), sep="\n")' \
        > "$(echo /opt/env/lib/python3*/site-packages)/base-image.pth" \
    && /opt/env/bin/python -m pip install --quiet --no-cache-dir --disable-pip-version-check \
        --target /opt/tools --requirement /opt/testdecision/tools.txt \
    && echo 'sandbox:x:10001:10001::/work/home:/bin/sh' >> /etc/passwd \
    && echo 'sandbox:x:10001:' >> /etc/group \
    && chown -R 10001:10001 /opt/env

# An older runc gives a tmpfs the mode of the folder beneath it, whatever the mount asks for.
RUN mkdir -p /work && chmod 1777 /work

USER 10001:10001
