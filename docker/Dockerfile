# From the repository's root: docker build -f docker/Dockerfile -t dolfinx-soc .
FROM dolfinx/dolfinx:v0.11.0

# The image's python3 and pip are those of /dolfinx-env, and its default PETSc is the real one.
COPY . /opt/dolfinx-soc
RUN pip install --no-cache-dir "/opt/dolfinx-soc[demos]"

WORKDIR /demo
ENV OUTPUT=/demo/output MPLBACKEND=Agg
ENTRYPOINT ["/opt/dolfinx-soc/docker/run-demo"]
CMD ["quickstart"]
