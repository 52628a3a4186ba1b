# The tests' other image: the sandbox, and the app that calls it. ./image fills root/.
FROM scratch
COPY root /
ENV PATH=/usr/local/bin:/bin
USER 1000
