ARG PYTHON_IMAGE=docker.io/library/python:3.11.14-slim-bookworm

FROM ${PYTHON_IMAGE} AS build
WORKDIR /source
COPY constraints.txt LICENSE pyproject.toml README.md ./
COPY tes_mqtt tes_mqtt
RUN python3 -m venv /opt/tes-mqtt \
    && /opt/tes-mqtt/bin/pip install --quiet --no-cache-dir --disable-pip-version-check \
        --constraint constraints.txt .
COPY compose /opt/tes-mqtt/compose
# A checkout made under a strict umask must still be readable.
RUN chmod -R a+rX /opt/tes-mqtt/compose

FROM ${PYTHON_IMAGE}
COPY --from=build /opt/tes-mqtt /opt/tes-mqtt
# A new volume takes its owner from the folder that it is mounted on, so no container needs root.
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /tmp tes-mqtt \
    && install -d -o 10001 -g 10001 -m 700 /market \
        /market/registrar /market/broker /market/coordinator /market/aggregator /market/devices
ENV PATH=/opt/tes-mqtt/bin:$PATH
USER 10001:10001
WORKDIR /market
ENTRYPOINT ["tes-mqtt"]
CMD ["--help"]
