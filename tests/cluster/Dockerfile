# The tests' other image: the sandbox, the app that calls it, and Valkey. ./image fills root/.
FROM scratch
COPY root /
ENV PATH=/usr/local/bin:/bin
USER 1000
