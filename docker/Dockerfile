# Build from the top of the checkout; docs/how-to/install.md has the details.
#   docker build -t bpeg -f docker/Dockerfile .
#   mkdir -p results
#   docker run --rm --user "$(id -u):$(id -g)" -v "$PWD/results:/app/results" bpeg
#   docker run --rm bpeg python scripts/run_tests.py
# --build-arg BASE=dolfinx/dolfinx:v0.11.0 builds on the official DOLFINx image instead (untested).
ARG BASE=debian:trixie
FROM ${BASE}

# PYTHONPATH is left alone: the official image finds DOLFINx through it.
ENV PATH=/opt/venv/bin:${PATH}

# A base without DOLFINx gets a compiler for the forms, and an environment for the wheel.
RUN if ! python3 -c "import mpi4py.MPI, dolfinx" 2>/dev/null; then \
        apt-get update \
        && apt-get install -y --no-install-recommends \
            ca-certificates gcc libc6-dev python3-dev python3-venv \
        && rm -rf /var/lib/apt/lists/* \
        && python3 -m venv /opt/venv; \
    fi

# For networks where pip needs other certificates: the path of a bundle mounted during the build.
ARG PIP_CERT
WORKDIR /app

# Dependencies come before the source, so that an edit does not install them again. The pins are
# not applied to a base with its own DOLFINx, where they would replace what it was built with.
COPY pyproject.toml constraints.txt ./
RUN if [ -d /opt/venv ]; then extras="wheel test" pins="-c constraints.txt"; \
    else extras="test" pins=""; fi \
    && python3 -c "import sys, tomllib; \
project = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
extras = [project['optional-dependencies'][name] for name in sys.argv[1:]]; \
print(*sum(extras, project['dependencies']), sep='\n')" $extras > /tmp/requirements.txt \
    && python3 -m pip install --no-cache-dir $pins -r /tmp/requirements.txt \
    && rm /tmp/requirements.txt

# The home and results folders are open to all, so that --user can give any id.
COPY . .
RUN python3 -m pip install --no-cache-dir --no-deps --editable . \
    && chmod -R a+rX /app \
    && useradd --non-unique --uid 1000 --home-dir /home/bpeg --no-create-home bpeg \
    && install -d -m 1777 /home/bpeg /app/results
ENV HOME=/home/bpeg HYPOTHESIS_STORAGE_DIRECTORY=/home/bpeg/.hypothesis
USER 1000

CMD ["mpirun", "-n", "2", "python", "demos/interior_layer.py"]
