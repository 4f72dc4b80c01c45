# Any image with Python 3.11 or later and its venv module will do.
ARG BASE_IMAGE=python:3.11-slim

FROM ${BASE_IMAGE} AS build
# To build offline, put wheels in wheels/ and set this to 1.
ARG PIP_NO_INDEX=0
COPY . /source
RUN mkdir -p /source/wheels \
    && python3 -m venv /opt/codedcast \
    && /opt/codedcast/bin/pip install --no-cache-dir --find-links /source/wheels \
        --constraint /source/constraints.txt /source

FROM ${BASE_IMAGE}
COPY --from=build /opt/codedcast /opt/codedcast
# A new volume takes its owner from the folder that it is mounted on.
RUN useradd --uid 7460 --create-home codedcast \
    && mkdir /library /state /token /data \
    && chown codedcast /library /state /token /data
USER codedcast
ENV PATH=/opt/codedcast/bin:$PATH
ENTRYPOINT ["codedcast"]
CMD ["--help"]
