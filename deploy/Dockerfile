# From the repository's root: docker build -f deploy/Dockerfile -t quintet:0.1.0 .

# The full image, because the slim one has no C++ compiler.
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/source/target \
    cargo build --release --locked \
    && install -s target/release/quintet /quintet

# The same Debian release, so that the binary finds the libraries it was linked against.
FROM debian:bookworm-slim
# For a trace collector behind TLS.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /quintet /usr/local/bin/quintet
# A new Docker volume takes its owner from the directory that it covers.
RUN install -d -o 65532 -g 65532 -m 700 /var/lib/quintet
VOLUME /var/lib/quintet
ENV QUINTET_DATA_DIR="/var/lib/quintet/data"
# A number, because Kubernetes cannot check a name against runAsNonRoot.
USER 65532:65532
# The broker's own defaults are on loopback, which nothing outside a container can reach.
# A configuration file's listeners replace these.
ENV QUINTET_DEFAULT_LISTEN="tinymq=:12345,queued=:9001,lineup=:9876,msglite=:9813,minimonkey=:1773,http=:7380,otlp=:4317,forward=:24224,redis=:6379,syslog=:5514,ops=:9464"
EXPOSE 12345 9001 9876 9813 1773 7380 4317 24224 6379 5514 9464
# A long recovery does not count as a failure.
HEALTHCHECK --interval=10s --timeout=5s --start-period=10m CMD ["quintet", "health"]
ENTRYPOINT ["quintet"]
CMD ["serve"]
