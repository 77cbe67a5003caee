# From source:          docker build -t peerd .
# From local binaries:  CGO_ENABLED=0 GOOS=linux go build -o bin/ ./cmd/...
#                       docker build -t peerd --target prebuilt .
# BUILDER is any image that has the go command on its PATH.
ARG BUILDER=golang:1.26

FROM scratch AS runtime
COPY --chown=65532:65532 deploy/image/ /
USER 65532:65532
ENV PATH=/peerd PEERD_DATA=/data
WORKDIR /tmp
VOLUME /data
EXPOSE 4700 4780
HEALTHCHECK --interval=5s --timeout=5s --start-period=30s CMD ["peerctl", "status"]
ENTRYPOINT ["peerd"]

# A builder without BuildKit runs this stage in any case. LICENSE keeps the
# COPY from failing where there is no bin folder.
FROM runtime AS prebuilt
COPY LICENSE bin/peer* /peerd/

FROM ${BUILDER} AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN ["go", "mod", "download"]
COPY . .
ENV CGO_ENABLED=0
RUN ["go", "build", "-trimpath", "-ldflags=-s -w", "-o", "/out/", "./cmd/..."]

FROM runtime
COPY LICENSE /peerd/
COPY --from=build /out/ /peerd/
