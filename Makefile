# FRR=10.3 and KERNEL=6.12 choose what the lab runs; RUN=Pattern chooses lab tests or benchmarks.
VERSION ?= 0.1.0$(shell TZ=UTC git log -1 --date=format-local:%Y%m%d%H%M --format=+%cd.%h 2>/dev/null)
ARCHES ?= amd64 arm64
FORMATS ?= deb rpm
RUN ?= .
COUNT ?= 1
FUZZTIME ?= 30s

# The same settings everywhere, so that nothing is compiled twice.
export CGO_ENABLED = 0
export GOFLAGS := $(shell go env GOFLAGS) -trimpath
GOBUILD = go build -ldflags '-s -w -X main.version=$(VERSION)'

.PHONY: build test lint unit-test lab-fetch lab-test power-test fuzz demo lab bench stage install package clean

build:
	$(GOBUILD) -o build/epe-agent ./cmd/epe-agent

# The lab's downloads wait on the network, so they run beside the compilers.
test:
	$(MAKE) -j2 lab-fetch lint unit-test build/tools/nfpm
	$(MAKE) lab-test EXCEPT=PowerCut

# Unoptimized, because they take far longer to build than to run.
TOOL = build -gcflags='github.com/...=-N -l -dwarf=false' -ldflags=-w -o $(CURDIR)/build/tools/ tool

build/tools/golangci-lint: tools/lint/go.sum
	go -C tools/lint $(TOOL)

build/tools/nfpm: tools/nfpm/go.sum
	go -C tools/nfpm $(TOOL)

lint: build/tools/golangci-lint
	scripts/need shellcheck
	shellcheck .ci/run scripts/* packaging/*.sh
	go vet ./...
	build/tools/golangci-lint run ./...
	cd tools/gobgp && go vet ./... && ../../build/tools/golangci-lint run --config ../../.golangci.yml ./...

# The model has one goroutine, so most of its histories run without the race detector.
unit-test:
	scripts/need gcc libc6-dev
	CGO_ENABLED=1 go test -race -short $(if $(EPE_VECTORS),-tags vectors) ./cmd/... ./internal/...
	go test ./internal/agent

lab-fetch:
	go run ./test/netns/cmd/lab fetch

lab-test:
	go test -v -p 1 -parallel 3 -count $(COUNT) -timeout 0 -run '$(RUN)' -skip '$(EXCEPT)' ./test/netns ./test/netns/boot

power-test:
	$(MAKE) lab-test RUN=PowerCut

fuzz:
	scripts/fuzz $(FUZZTIME)

# FRR 8.4 cannot give a route a colour, which the last step needs.
demo: export FRR ?= 10.3
demo:
	go run ./test/netns/cmd/lab demo

lab:
	go run ./test/netns/cmd/lab shell

bench:
	go run ./test/netns/cmd/bench '$(RUN)'

# build/stage holds all that is installed under /usr.
S = build/stage/usr
stage: build
	rm -rf build/stage
	install -Dm755 build/epe-agent $S/bin/epe-agent
	install -Dm644 systemd/epe-agent.service $S/lib/systemd/system/epe-agent.service
	install -Dm644 systemd/epe-agent.sysusers $S/lib/sysusers.d/epe-agent.conf
	install -Dm644 systemd/epe-agent.tmpfiles $S/lib/tmpfiles.d/epe-agent.conf
	install -Dm644 -t $S/share/epe-agent monitoring/alerts.yml monitoring/dashboard.json
	install -Dm644 -t $S/share/doc/epe-agent LICENSE docs/*.md
	sed 's,](docs/,](,g' README.md | install -Dm644 /dev/stdin $S/share/doc/epe-agent/README.md
	install -Dm644 -t $S/share/doc/epe-agent/guides docs/guides/*.md
	gzip -9nc docs/epe-agent.8 | install -Dm644 /dev/stdin $S/share/man/man8/epe-agent.8.gz
	build/epe-agent completion bash | install -Dm644 /dev/stdin $S/share/bash-completion/completions/epe-agent
	build/epe-agent completion zsh | install -Dm644 /dev/stdin $S/share/zsh/vendor-completions/_epe-agent
	build/epe-agent completion fish | install -Dm644 /dev/stdin $S/share/fish/vendor_completions.d/epe-agent.fish

# Only the copying needs root, which may not have Go on its path.
SUDO = $(if $(DESTDIR),,$(if $(filter 0,$(shell id -u)),,sudo))
install: stage
	mkdir -p $(DESTDIR)/
	$(SUDO) cp -r --remove-destination $S $(DESTDIR)/
	test -e $(DESTDIR)/etc/epe-agent/config.toml || $(SUDO) install -Dm644 packaging/config.toml $(DESTDIR)/etc/epe-agent/config.toml
	$(if $(DESTDIR),,$(SUDO) packaging/postinstall.sh)

package: stage build/tools/nfpm
	rm -rf build/packages && mkdir build/packages
	set -e; for arch in $(ARCHES); do \
		export GOARCH=$$arch VERSION=$(VERSION); \
		$(GOBUILD) -o $S/bin/epe-agent ./cmd/epe-agent; \
		for format in $(FORMATS); do build/tools/nfpm package -f packaging/nfpm.yaml -p $$format -t build/packages; done; \
	done

clean:
	rm -rf build
